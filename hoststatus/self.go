package hoststatus

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/cachetier/cachetier/internal/hostname"
)

// Self names this host, so that a fleet can share one configuration and no
// member forwards to itself. The zero value names no host.
type Self struct {
	Names []string // host names and IP addresses; the first is used in Via
	Port  uint16   // zero means every port
	Mode  SelfMode
}

// A SelfMode says what to do when this host appears in a list of parents. It is
// ATS's proxy.config.http.parent_proxy.self_detect.
type SelfMode uint8

// The modes. Among the peers of a peering ring, this host keeps its place and is
// never sent a request, whatever the mode.
const (
	SkipSelf SelfMode = iota // keep its place, but count it as down for SelfDetect (ATS's 2)
	DropSelf                 // remove it from the list (ATS's 1)
	UseSelf                  // treat it as any other parent (ATS's 0)
)

// ParseSelf parses "host" or "host:port".
func ParseSelf(s string) (Self, error) {
	host, port, err := hostname.Split(s)
	if err != nil {
		return Self{}, fmt.Errorf("hoststatus: self: %w", err)
	}
	return Self{Names: []string{host}, Port: port}, nil
}

// DiscoverSelf returns this machine's host name and the addresses of its
// interfaces. If resolver is not nil, it adds the names that those addresses
// map back to, which may query DNS.
func DiscoverSelf(ctx context.Context, resolver *net.Resolver) (Self, error) {
	name, err := os.Hostname()
	if err != nil {
		return Self{}, fmt.Errorf("hoststatus: discover self: %w", err)
	}
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return Self{}, fmt.Errorf("hoststatus: discover self: %w", err)
	}
	self := Self{Names: []string{name, "localhost"}}
	for _, a := range addrs {
		prefix, err := netip.ParsePrefix(a.String())
		if err != nil {
			continue
		}
		self.Names = append(self.Names, prefix.Addr().String())
		if resolver != nil {
			// Many addresses have no name, so an error says nothing.
			names, _ := resolver.LookupAddr(ctx, prefix.Addr().String())
			self.Names = append(self.Names, names...)
		}
	}
	if err := ctx.Err(); err != nil {
		return Self{}, err
	}
	return self, nil
}

// Is reports whether the parent at host and port is this host.
// It resolves no name.
func (s Self) Is(host string, port uint16) bool {
	if len(s.Names) == 0 || s.Port != 0 && s.Port != port {
		return false
	}
	host = comparableHost(host)
	return slices.ContainsFunc(s.Names, func(name string) bool { return comparableHost(name) == host })
}

func comparableHost(host string) string {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Unmap().String()
	}
	return hostname.Canonical(host)
}

// String returns the first name, with the port if there is one.
func (s Self) String() string {
	switch {
	case len(s.Names) == 0:
		return ""
	case s.Port == 0:
		return s.Names[0]
	}
	return hostname.Join(s.Names[0], s.Port)
}
