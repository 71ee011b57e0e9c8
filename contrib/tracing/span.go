package tracing

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	semconv "go.opentelemetry.io/otel/semconv/v1.43.0"
	"go.opentelemetry.io/otel/trace"

	"github.com/cachetier/cachetier/nexthop"
)

// maxPoolName is needed because an unnamed pool is named by all its parents.
const maxPoolName = 256

// startSpan leaves out the URL, whose path or query may hold a credential.
func startSpan(ctx context.Context, tracer trace.Tracer, r *http.Request, hop nexthop.Hop) trace.Span {
	method := cmp.Or(r.Method, http.MethodGet)
	name := method
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch,
		http.MethodDelete, http.MethodConnect, http.MethodOptions, http.MethodTrace:
	default: // a client must not be able to invent span names
		name, method = "HTTP", "_OTHER"
	}
	host, port := serverOf(r, hop)
	_, span := tracer.Start(ctx, name, trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(
		semconv.HTTPRequestMethodKey.String(method), semconv.ServerAddress(host), semconv.ServerPort(port),
		attribute.String("cachetier.hop", hop.String()),
		attribute.Bool("cachetier.hop.no_cache", hop.NoCache),
		attribute.Bool("cachetier.hop.last_resort", hop.LastResort),
	))
	if hop.Diverted != 0 {
		span.SetAttributes(attribute.Stringer("cachetier.hop.diverted", hop.Diverted))
	}
	return span
}

func serverOf(r *http.Request, hop nexthop.Hop) (host string, port int) {
	server := &url.URL{Host: hop.Addr}
	if hop.Direct {
		server = &url.URL{Scheme: r.URL.Scheme, Host: cmp.Or(r.URL.Host, r.Host)}
	}
	if port, err := strconv.Atoi(server.Port()); err == nil {
		return server.Hostname(), port
	}
	if server.Scheme == "https" {
		return server.Hostname(), 443
	}
	return server.Hostname(), 80
}

func recordRoute(span trace.Span, pool *nexthop.Pool, earlierAttempts int) {
	if name := pool.Name(); name != "" {
		span.SetAttributes(attribute.String("cachetier.pool", strings.ToValidUTF8(name[:min(len(name), maxPoolName)], "")))
	}
	if earlierAttempts > 0 {
		span.SetAttributes(semconv.HTTPRequestResendCount(earlierAttempts))
	}
}

// recordOutcome follows the conventions for HTTP clients, in which a status from
// 400 up is an error and a caller's giving up is not.
func recordOutcome(span trace.Span, outcome nexthop.Outcome, err error) {
	span.SetAttributes(attribute.Stringer("cachetier.outcome", outcome))
	if outcome > 0 {
		span.SetAttributes(semconv.HTTPResponseStatusCode(int(outcome)))
	}
	if outcome == nexthop.Canceled || outcome > 0 && outcome < http.StatusBadRequest {
		return
	}
	description := ""
	if err != nil {
		description = strings.ToValidUTF8(err.Error(), "?")
	}
	span.SetAttributes(semconv.ErrorTypeKey.String(outcome.String()))
	span.SetStatus(codes.Error, description)
}

func recordDecision(span trace.Span, a nexthop.Attempt) {
	d := a.Decision
	span.SetAttributes(
		attribute.Bool("cachetier.decision.retry", d.Retry),
		attribute.String("cachetier.decision.reason", string(d.Reason)),
		attribute.Bool("cachetier.decision.failure", d.Failure),
		attribute.Bool("cachetier.decision.markdown", d.Markdown),
		attribute.Bool("cachetier.decision.restore", d.Restore),
	)
}

// recordNoHop marks the caller's span, since there may have been no attempt.
func recordNoHop(ctx context.Context, err *nexthop.Error) {
	trace.SpanFromContext(ctx).AddEvent("cachetier.no_hop", trace.WithAttributes(attribute.Stringer("cachetier.cause", err.Cause)))
}
