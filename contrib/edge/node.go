package main

import (
	"net/http"
	"net/url"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/sandrolain/httpcache"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/contrib/metrics"
	"github.com/cachetier/cachetier/contrib/tracing"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
)

// A nodeConfig describes one caching proxy, of either tier.
type nodeConfig struct {
	name     string
	origin   *url.URL         // nil for a parent, which is asked for absolute URLs
	strategy nexthop.Strategy // nil goes direct
	store    httpcache.Cache
	registry prometheus.Registerer
	tracer   trace.TracerProvider
}

// A node is a caching proxy. A request passes through collapse, then the cache,
// then nexthop, so that only one of many waiting clients reaches the cache.
type node struct {
	http.Handler
	collapser *collapse.Transport
	transport *nexthop.Transport
}

func newNode(cfg nodeConfig) (*node, error) {
	transport := &nexthop.Transport{Strategy: cfg.strategy}
	traced := tracing.NewTransport(transport, tracing.Options{TracerProvider: cfg.tracer})
	collapser := &collapse.Transport{Base: &cache{store: cfg.store, next: traced}}
	handler := otelhttp.NewHandler(&proxy.Handler{Name: cfg.name, Origin: cfg.origin, Transport: collapser}, cfg.name,
		otelhttp.WithTracerProvider(cfg.tracer), otelhttp.WithPropagators(propagation.TraceContext{}),
		otelhttp.WithSpanNameFormatter(func(name string, _ *http.Request) string { return name }))

	registry := prometheus.WrapRegistererWith(prometheus.Labels{"node": cfg.name}, cfg.registry)
	if err := registry.Register(metrics.NewCollector(transport, metrics.Options{Collapse: collapser})); err != nil {
		return nil, err
	}
	return &node{handler, collapser, transport}, nil
}
