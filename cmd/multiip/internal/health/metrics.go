package health

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const (
	stuckAfter  = 10 * time.Second
	maxScrapers = 64
)

// ServeMetrics serves /metrics, /healthz and /readyz until ctx ends. No answer names a user.
func ServeMetrics(ctx context.Context, listener net.Listener, roles func() []Role) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(unchecked(func(out chan<- prometheus.Metric) {
		for _, role := range roles() {
			role.collect(ctx, out)
		}
	}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2}))
	// A role that fails ends the process, so one that is alive has only to be free of deadlock.
	mux.Handle("GET /healthz", http.TimeoutHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		for _, role := range roles() {
			role.Figures()
		}
		fmt.Fprintln(w, "alive")
	}), stuckAfter, "a role is stuck\n"))
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		for _, role := range roles() {
			if role.ready(r.Context()) != nil {
				http.Error(w, "the "+role.Name+" is not ready: run `multiip status`", http.StatusServiceUnavailable)
				return
			}
		}
		fmt.Fprintln(w, "ready")
	})
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 2 * stuckAfter}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxScrapers)); ctx.Err() == nil {
		return err
	}
	return nil
}

// unchecked is a collector whose metrics come and go.
type unchecked func(chan<- prometheus.Metric)

func (unchecked) Describe(chan<- *prometheus.Desc)       {}
func (u unchecked) Collect(out chan<- prometheus.Metric) { u(out) }

func (r Role) collect(ctx context.Context, out chan<- prometheus.Metric) {
	for _, figure := range append(r.Figures(), Figure{Name: "ready", Help: "Whether the role is ready.", Value: Flag(r.ready(ctx) == nil)}) {
		kind, labels := prometheus.GaugeValue, prometheus.Labels{}
		if strings.HasSuffix(figure.Name, "_total") {
			kind = prometheus.CounterValue
		}
		if figure.Label != "" {
			labels[figure.Label] = figure.Of
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("multiip_"+r.Name+"_"+figure.Name, figure.Help, nil, labels), kind, float64(figure.Value))
	}
}
