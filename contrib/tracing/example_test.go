package tracing_test

import (
	"log"
	"net/http"

	"github.com/cachetier/cachetier/contrib/tracing"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func ExampleNewTransport() {
	rules, err := parentconfig.Load("parent.config")
	if err != nil {
		log.Fatal(err)
	}
	transport := &nexthop.Transport{Strategy: rules}
	client := &http.Client{Transport: tracing.NewTransport(transport, tracing.Options{})}
	defer client.CloseIdleConnections()
}
