//go:build interop

package interop

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// TestMain runs the tests again in a new network namespace that has only
// loopback. Every port is then free, and no server can reach outside. A PID
// namespace ends every server with the tests, even after a crash.
func TestMain(m *testing.M) {
	const marker = "CACHETIER_INTEROP_NAMESPACE"
	if os.Getenv(marker) != "" {
		if out, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
			fmt.Fprintf(os.Stderr, "interop: bringing up loopback: %v: %s\n", err, out)
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
	cmd := exec.Command(os.Args[0], os.Args[1:]...)
	cmd.Env = append(os.Environ(), marker+"=1")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID}
	if err := cmd.Run(); err != nil {
		if exit := (*exec.ExitError)(nil); !errors.As(err, &exit) {
			fmt.Fprintln(os.Stderr, "interop: making a network namespace (this needs root):", err)
		}
		os.Exit(1)
	}
}

// serverDir returns a folder that a server can use after it drops privileges.
// Its path is short, because servers put Unix sockets in it.
func serverDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "interop")
	require.NoError(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	require.NoError(t, os.Chmod(dir, 0o777))
	return dir
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o644))
}

// hostsFile formats a map of names to addresses as /etc/hosts does.
func hostsFile(hosts map[string]string) string {
	var b strings.Builder
	for name, ip := range hosts {
		fmt.Fprintln(&b, ip, name)
	}
	return b.String()
}

// startServer starts cmd, and ends it and its children with the test.
func startServer(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	require.NoError(t, cmd.Start(), "is %s installed?", cmd.Path)
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // it may have died already
		_ = cmd.Wait()                                      // which reports the signal
	})
}

// await polls another process, which has no way to signal that it is ready.
// On a timeout it shows the log.
func await(t *testing.T, log string, ready func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ready(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			text, _ := os.ReadFile(log)
			t.Fatalf("the server is not ready; its log ends:\n%s", text[max(len(text)-4000, 0):])
		}
	}
}

func listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func freeAddr(t *testing.T) string {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	return ln.Addr().String()
}
