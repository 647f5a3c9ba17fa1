package health

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// ServeMetrics serves /metrics until ctx ends. No figure names a user.
func ServeMetrics(ctx context.Context, address string, roles []Role) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	for _, role := range roles {
		registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { role.collect(ctx, out) }))
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2}))
	server := &http.Server{Addr: address, Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.ListenAndServe(); ctx.Err() == nil {
		return fmt.Errorf("%w: choose another address for metrics in the config", err)
	}
	return nil
}

func (r Role) collect(ctx context.Context, out chan<- prometheus.Metric) {
	ready := Figure{Name: "ready", Help: "Whether the role is ready."}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if r.Ready(ctx) == nil {
		ready.Value = 1
	}
	for _, figure := range append(r.Figures(), ready) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(figure.Name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("multiip_"+r.Name+"_"+figure.Name, figure.Help, nil, nil), kind, float64(figure.Value))
	}
}
