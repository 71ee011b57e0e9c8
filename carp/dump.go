package carp

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/hostname"
)

// writeDump keeps to the plugin's text, which scripts read.
func writeDump(w http.ResponseWriter, ro *roster) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(http.StatusMultiStatus)

	cfg := &ro.cfg
	fmt.Fprintf(w, "Health check port = %d\n", probePort(cfg.HealthCheck))
	fmt.Fprintf(w, "Health check path = %s\n", cfg.HealthCheck)
	fmt.Fprintf(w, "Health check frequency = %d\n", cfg.HealthInterval/time.Second)
	fmt.Fprintf(w, "Health check timeout = %d\n", cfg.HealthTimeout/time.Second)
	fmt.Fprintf(w, "Config check frequency = %d\n\n", cfg.ReloadInterval/time.Second)
	for _, m := range cfg.Members {
		fmt.Fprintf(w, "%s://%s weight=%d\n", m.scheme(), m.addr(), m.Weight)
	}
	fmt.Fprintln(w, "Hash Algo stats:")
	for i, s := range ro.memberStats() {
		m, at := cfg.Members[i], s.Addr
		if len(s.IPs) > 0 {
			at = netip.AddrPortFrom(s.IPs[0], m.Port).String()
		}
		fmt.Fprintf(w, "%d-%s://%s (%s) weight:%d %s hits:0 carp_noforwarded:%d carp_forwarded:%d\n",
			i, m.scheme(), s.Addr, at, m.Weight, s.health(ro.health.Now()), s.NotForwarded, s.Forwarded)
	}
}

// probePort returns -1 if each member is probed on its own port, and 0 if none is.
func probePort(template string) int {
	u, err := probeURL(template, Member{Host: "member", Port: 1})
	switch {
	case err != nil:
		return 0
	case strings.HasSuffix(authorityOf(template), "{port}"):
		return -1
	}
	return int(cmp.Or(u.Port, hostname.DefaultPort(u.Scheme)))
}

func (s *MemberStats) health(now time.Time) string {
	state := "UP "
	if s.Down != 0 {
		state = "DOWN "
	}
	if s.Checked.IsZero() {
		return state
	}
	return fmt.Sprintf("%s(%ds ago in %dmS)", state, now.Sub(s.Checked)/time.Second, s.CheckTook.Milliseconds())
}
