package main

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
)

// withICP asks the peers before base, if there are any.
func (p *proxy) withICP(ctx context.Context, base *nexthop.Transport) (http.RoundTripper, error) {
	if p.icpPath == "" {
		return base, nil
	}
	load := func() ([]icp.Peer, error) {
		cfg, err := icp.Loader{Lenient: p.lenient}.Load(p.icpPath)
		if err != nil {
			return nil, err
		}
		p.logWarnings(cfg.Warnings())
		return cfg.Peers, nil
	}
	peers, err := load()
	if err != nil {
		return nil, err
	}
	addr := p.icpAddr(peers)
	node, err := icp.Listen(ctx, addr, icp.Options{Peers: peers, Self: p.options.Self, Timeout: p.icpTimeout})
	if err != nil {
		return nil, err
	}
	// Not base itself, whose credentials are for the HTTP parents alone.
	fetcher := &nexthop.Transport{
		Base: base.Base, Trace: base.Trace, Self: base.Self, MaxCycles: base.MaxCycles,
		ConnectTimeout: base.ConnectTimeout, ResponseHeaderTimeout: base.ResponseHeaderTimeout,
	}
	context.AfterFunc(ctx, func() {
		node.Close() // in case it never ran
		fetcher.CloseIdleConnections()
	})
	p.tasks, p.stats.icp = append(p.tasks, node.Run), node
	p.reloadFile(p.icpPath, func() error {
		peers, err := load()
		if err != nil {
			return err
		}
		if p.icpListen == "" && p.icpAddr(peers) != addr && node.Addr().Addr().IsLoopback() {
			return errors.New("the ICP socket is on loopback and cannot reach the new peers; restart, or set -icp-listen")
		}
		return node.SetPeers(ctx, peers)
	})
	p.log.Info("listening", "role", "icp", "addr", node.Addr().String())
	return &icp.Transport{Node: node, Base: base, Fetcher: fetcher}, nil
}

func (p *proxy) icpAddr(peers []icp.Peer) string {
	remote := func(peer icp.Peer) bool { return !peer.IP.Is4() || !peer.IP.IsLoopback() || peer.Group.IsValid() }
	switch {
	case p.icpListen != "":
		return p.icpListen
	case slices.ContainsFunc(peers, remote):
		return ":0"
	}
	return "127.0.0.1:0"
}
