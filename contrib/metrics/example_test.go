package metrics_test

import (
	"log"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/contrib/metrics"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/proxy"
)

func ExampleNewCollector() {
	rules, err := parentconfig.Load("parent.config")
	if err != nil {
		log.Fatal(err)
	}
	transport := &nexthop.Transport{Strategy: rules}
	prometheus.MustRegister(metrics.NewCollector(transport, metrics.Options{}))
}

func ExampleNewCollector_folder() {
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) { return atsconfig.Load("/etc/trafficserver") })
	if err != nil {
		log.Fatal(err)
	}
	transport := &nexthop.Transport{}
	collapser := &collapse.Transport{Base: transport}
	prometheus.MustRegister(metrics.NewCollector(transport, metrics.Options{
		Strategies: []nexthop.Strategy{live},
		Collapse:   collapser,
	}))
	http.Handle("/", &atsconfig.Handler{Reloader: live, Next: &proxy.Handler{Transport: collapser}})
}
