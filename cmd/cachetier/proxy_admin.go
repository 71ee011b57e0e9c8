package main

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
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

// setUpHealth restores host status, and then logs and saves each change.
func (p *proxy) setUpHealth() error {
	if err := p.restoreState(); err != nil {
		return fmt.Errorf("%s: %w", p.statePath, err)
	}
	p.health.OnChange = func(c hoststatus.Change) {
		p.logChange(c)
		if err := p.saveState(); err != nil {
			p.log.Error("saving host status failed", "error", err)
		}
	}
	p.useTable(&p.health)
	return p.saveState() // a path that cannot be written should fail now
}

func (p *proxy) restoreState() error {
	if p.statePath == "" {
		return nil
	}
	f, err := os.Open(p.statePath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	return p.health.Restore(f)
}

// clearUncheckedHosts drops a restored "active" that no check would ever clear.
func (p *proxy) clearUncheckedHosts() {
	checked := map[string]bool{}
	for _, check := range nexthop.Checks(p.transport.Strategy) {
		checked[check.Host] = p.checkInterval > 0
	}
	for _, s := range p.health.Statuses() {
		if s.Reason == hoststatus.Active && s.Until.IsZero() && !checked[s.Host] {
			p.health.SetUp(s.Host, hoststatus.Active)
		}
	}
}

// saveState replaces the file in one step, so a crash leaves the old or the new.
func (p *proxy) saveState() error {
	if p.statePath == "" {
		return nil
	}
	p.saving.Lock()
	defer p.saving.Unlock()
	f, err := os.CreateTemp(filepath.Dir(p.statePath), filepath.Base(p.statePath)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(p.health.Save(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), p.statePath)
}
