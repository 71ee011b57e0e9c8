package main

import (
	"crypto/subtle"
	"net/http"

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
}

func (s *stats) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	var all struct {
		Collapse *collapse.Stats `json:"collapse,omitempty"`
		CARP     *carp.Stats     `json:"carp,omitempty"`
		ICP      *icp.Stats      `json:"icp,omitempty"`
	}
	if s.collapse != nil {
		all.Collapse = pointerTo(s.collapse.Stats())
	}
	if s.carp != nil {
		all.CARP = pointerTo(s.carp.Stats())
	}
	if s.icp != nil {
		all.ICP = pointerTo(s.icp.Stats())
	}
	w.Header().Set("Content-Type", "application/json")
	_ = printJSON(w, all) // a failure means that the client has gone
}

func pointerTo[T any](value T) *T { return &value }
