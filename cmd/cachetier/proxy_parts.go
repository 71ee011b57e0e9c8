package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/cachetier/cachetier/internal/conftext"
)

// assemble stacks the parts that are turned on. A request meets them in this
// order: CARP, collapsing, ICP, parents. So a URL's owner collapses the requests
// of the whole array.
func (p *proxy) assemble(ctx context.Context) (http.Handler, error) {
	if err := p.setUpHealth(); err != nil {
		return nil, err
	}
	if err := p.setUpTransport(); err != nil {
		return nil, err
	}
	if err := p.setUpParents(); err != nil {
		return nil, err
	}
	p.clearUncheckedHosts()
	upstream, err := p.withICP(ctx, &p.transport)
	if err != nil {
		return nil, err
	}
	forwarder := p.forwarder(p.withCollapse(upstream))
	if live, ok := p.liveFolder(); ok {
		handler, err := p.withFolder(live, forwarder)
		return p.boundLastWrite(handler), err
	}
	return p.withCARP(forwarder)
}

func readSecret(path string) (string, error) {
	text, err := conftext.ReadFile(conftext.OS{}, path, 1<<20)
	secret := strings.TrimSpace(text.Body)
	if err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return secret, err
}

// reloadFile has SIGHUP call reload. A pipe would now read as an empty config,
// and send everything direct.
func (p *proxy) reloadFile(path string, reload func() error) {
	p.reloads = append(p.reloads, func() error {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
			return errors.New(path + " cannot be read again")
		}
		return reload()
	})
}
