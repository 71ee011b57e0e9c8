package main

import (
	"crypto/subtle"
	"net/http"
	"sync/atomic"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/icp"
)

func (p *proxy) adminHandler() (http.Handler, error) {
	status := &hoststatus.Handler{Table: &p.health}
	if p.adminTokenPath != "" {
		token, err := readSecret(p.adminTokenPath)
		if err != nil {
			return nil, err
		}
		status.Authorize = func(r *http.Request) bool {
			return subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) == 1
		}
	}
	mux := http.NewServeMux()
	mux.Handle("/{$}", status)
	mux.Handle("/hosts", status)
	mux.Handle("GET /stats", &p.stats)
	return mux, nil
}

// stats shows the counters of the parts that are turned on.
type stats struct {
	collapse *collapse.Transport
	carp     *carp.Node
	icp      *icp.Node
	parents  *parentCounters

	droppedLogLines atomic.Int64
}

func (s *stats) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	var all struct {
		Collapse *collapse.Stats `json:"collapse,omitempty"`
		CARP     *carp.Stats     `json:"carp,omitempty"`
		ICP      *icp.Stats      `json:"icp,omitempty"`

		Parents         map[string]parentStats `json:"parents,omitempty"`
		DroppedLogLines int64                  `json:"dropped_log_lines,omitempty"`
	}
	all.Parents, all.DroppedLogLines = s.parents.stats(), s.droppedLogLines.Load()
	if s.collapse != nil {
		all.Collapse = new(s.collapse.Stats())
	}
	if s.carp != nil {
		all.CARP = new(s.carp.Stats())
	}
	if s.icp != nil {
		all.ICP = new(s.icp.Stats())
	}
	w.Header().Set("Content-Type", "application/json")
	_ = printJSON(w, all) // a failure means that the client has gone
}
