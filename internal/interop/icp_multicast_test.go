//go:build interop

package interop

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/icp"
)

// addICPLink gives the test's namespace a link that carries multicast. Both of
// its ends are in the namespace, so nothing leaves.
func addICPLink(t *testing.T) {
	ip := func(command string) {
		out, err := exec.Command("ip", strings.Fields(command)...).CombinedOutput()
		require.NoError(t, err, "ip %s: %s", command, out)
	}
	ip("link add icp0 type veth peer name icp1")
	t.Cleanup(func() { ip("link delete icp0") })
	for i := 1; i <= 3; i++ {
		ip(fmt.Sprintf("address add 192.0.2.%d/24 dev icp0", i))
		ip(fmt.Sprintf("address add 2001:db8::%d/64 dev icp0 nodad", i))
	}
	ip("link set icp1 up")
	ip("link set icp0 up")
	ip("route add 224.0.0.0/4 dev icp0 src 192.0.2.1")
	// IPv6 has no multicast route until the kernel has seen the carrier.
	require.Eventually(t, func() bool {
		out, _ := exec.Command("ip", "-6", "route", "show", "table", "local", "dev", "icp0").Output()
		return strings.Contains(string(out), "ff00::/8")
	}, time.Minute, 20*time.Millisecond)
}

func icpHolder(name string) func(context.Context, string) bool {
	return func(_ context.Context, url string) bool { return path.Base(url) == name }
}

func TestICPMulticastFleet(t *testing.T) {
	addICPLink(t)
	for group, prefix := range map[string]string{"239.255.0.1": "192.0.2.", "ff02::3130": "2001:db8::"} {
		t.Run(group, func(t *testing.T) {
			const line = "%d;%s%[1]d;2;80;3130;1;%[3]s;1;\n"
			var text string
			for i := 1; i <= 3; i++ {
				text += fmt.Sprintf(line, i, prefix, group)
			}
			fleet := icpPeers(t, "%s", text)
			var nodes []*icp.Node
			for _, p := range fleet {
				n := startICPNode(t, netip.AddrPortFrom(p.IP, 3130).String(), icp.Options{Holds: icpHolder(p.Host)})
				require.NoError(t, n.SetPeers(t.Context(), fleet))
				nodes = append(nodes, n)
			}
			for i, n := range nodes {
				next := fleet[(i+1)%3]
				for name, want := range map[string]icp.Result{next.Host: {Hit: &next}, fleet[i].Host: {}} {
					got, err := n.Query(t.Context(), "http://origin.test/"+name)
					require.NoError(t, err)
					assert.Equal(t, want, got)
				}
			}
			require.EventuallyWithT(t, func(c *assert.CollectT) {
				for _, n := range nodes {
					assert.Equal(c, icp.Stats{Queries: 2, Hits: 1, Answered: 4, Held: 1}, n.Stats())
				}
			}, 20*time.Second, 10*time.Millisecond)
		})
	}
}

func TestICPMulticastToWildcard(t *testing.T) {
	addICPLink(t)
	for _, addr := range []string{"0.0.0.0:3130", ":3130"} {
		t.Run(addr, func(t *testing.T) {
			const line = ":192.0.2.%d:2:80:%d:1:239.255.0.1:1:"
			a := startICPNode(t, addr, icp.Options{Peers: icpPeers(t, line, 2, 3131), Holds: icpHolder("a")})
			b := startICPNode(t, "192.0.2.2:3131", icp.Options{Peers: icpPeers(t, line, 1, 3130), Holds: icpHolder("b")})
			for name, asker := range map[string]*icp.Node{"a": b, "b": a} {
				got, err := asker.Query(t.Context(), "http://origin.test/"+name)
				require.NoError(t, err)
				assert.NotNil(t, got.Hit, name)
			}
		})
	}
}

// Each group gets one datagram, with its own TTL.
func TestICPMulticastTTL(t *testing.T) {
	addICPLink(t)
	node := startICPNode(t, "192.0.2.1:3130", icp.Options{Peers: icpPeers(t, `
:192.0.2.2:2:80:4001:1:239.255.0.1:3:
:192.0.2.3:2:80:4001:1:239.255.0.1:7:
:192.0.2.2:2:80:4002:1:239.255.0.2:2:`)})
	listeners := map[uint32]*net.UDPConn{7: listenForTTL(t, "239.255.0.1:4001"), 2: listenForTTL(t, "239.255.0.2:4002")}

	for _, url := range []string{"http://origin.test/first", "http://origin.test/second"} {
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error, 1)
		go func() {
			_, err := node.Query(ctx, url)
			ended <- err
		}()
		for want, conn := range listeners {
			datagram, control := make([]byte, 100), make([]byte, 100)
			size, controlSize, _, _, err := conn.ReadMsgUDP(datagram, control)
			require.NoError(t, err)
			assert.Contains(t, string(datagram[:size]), url)
			messages, err := syscall.ParseSocketControlMessage(control[:controlSize])
			require.NoError(t, err)
			require.Len(t, messages, 1)
			assert.Equal(t, want, binary.NativeEndian.Uint32(messages[0].Data))
		}
		cancel()
		assert.ErrorIs(t, <-ended, context.Canceled)
	}
}

func listenForTTL(t *testing.T, group string) *net.UDPConn {
	conn, err := net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(group)))
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
	raw, err := conn.SyscallConn()
	require.NoError(t, err)
	require.NoError(t, raw.Control(func(fd uintptr) {
		assert.NoError(t, syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_RECVTTL, 1))
	}))
	return conn
}
