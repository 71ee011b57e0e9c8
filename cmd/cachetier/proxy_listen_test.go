package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNoSilentPeerIsKept(t *testing.T) {
	p := startProxy(t, "-idle-timeout 1s -origin http://"+serveFunc(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // until the proxy hangs up
		<-r.Context().Done()
	}))
	const unsent = " HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n"
	for request, want := range map[string]string{
		"":                                     "",
		"GET / HTTP/1.1\r\n":                   "",
		"GET / HTTP/1.1\r\nHost: a\r\n\r\n":    " 504 ",
		"POST /" + unsent + "\r\n":             " 408 ",
		"OPTIONS *" + unsent + "\r\n":          " 200 ",
		"PUT /" + unsent + "Expect: a\r\n\r\n": " 417 ",
	} {
		t.Run(request, func(t *testing.T) {
			t.Parallel()
			conn := dial(t, p.addr)
			require.NoError(t, conn.SetDeadline(time.Now().Add(25*time.Second)))
			fmt.Fprint(conn, request)
			got, err := io.ReadAll(conn)
			assert.NoError(t, err)
			assert.Contains(t, string(got), want)
		})
	}
}

// Only a broken stdout or stderr raises SIGPIPE, so this needs a process.
func TestTheProxyOutlivesItsLogsReader(t *testing.T) {
	const argsVariable = "CACHETIER_TEST_ARGS"
	if args := os.Getenv(argsVariable); args != "" {
		os.Exit(run(t.Context(), strings.Fields(args), streams{os.Stdin, os.Stdout, os.Stderr}))
	}
	if runtime.GOOS == "windows" {
		t.Skip("no SIGPIPE")
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), argsVariable+"=proxy -listen 127.0.0.1:0")
	stderr, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	line, err := bufio.NewReader(stderr).ReadString('\n')
	require.NoError(t, err)
	require.Contains(t, line, "listening")
	stderr.Close()
	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM)) // which is logged
	assert.NoError(t, cmd.Wait())
}

func TestAFoldersOwnAnswersAreBoundedToo(t *testing.T) {
	inFolder(t, "remap.config", "map http://www.test/ http://origin.test/\n")
	p := startProxy(t, "-idle-timeout 1s -config .")
	stalled, deaf := dial(t, p.addr), dial(t, p.addr)
	giveUp := time.Now().Add(time.Minute)
	require.NoError(t, errors.Join(stalled.SetDeadline(giveUp), deaf.SetDeadline(giveUp)))

	fmt.Fprint(stalled, "POST / HTTP/1.1\r\nHost: other.test\r\nContent-Length: 5\r\n\r\n")
	_, err := io.ReadAll(stalled)
	assert.NoError(t, err)
	for err = nil; err == nil; {
		_, err = fmt.Fprint(deaf, strings.Repeat("GET / HTTP/1.1\r\nHost: other.test\r\n\r\n", 100))
	}
	assert.NotErrorIs(t, err, os.ErrDeadlineExceeded)
}

// Each pause is far below the limit, and their sum is above it.
func TestASteadyUploadOutlastsTheReadTimeout(t *testing.T) {
	p := startProxy(t, "-idle-timeout 3s -origin http://"+serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, "got ", n)
	}))
	conn := dial(t, p.addr)
	fmt.Fprint(conn, "POST / HTTP/1.0\r\nContent-Length: 40\r\n\r\n")
	ticks := time.Tick(100 * time.Millisecond)
	for range 40 {
		<-ticks
		fmt.Fprint(conn, "x")
	}
	got, err := io.ReadAll(conn)
	assert.NoError(t, err)
	assert.Contains(t, string(got), "got 40")
}
