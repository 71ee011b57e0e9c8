package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"sync"
	"time"
)

const (
	costParents  = 8
	costClients  = 32
	costRequests = 400 // from each client
	costBody     = 1 << 10
)

// compareCost measures the processor time that each proxy spends on a request.
// The clients and the parents are in this process, and the proxy in its own.
func compareCost(t table, rounds int) {
	dir := must(os.MkdirTemp("", "compare"))
	defer os.RemoveAll(dir)
	var parents []string
	body := make([]byte, costBody)
	for range costParents {
		parent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/octet-stream")
			_, _ = w.Write(body) // the client reports a short body
		}))
		defer parent.Close()
		parents = append(parents, parent.Listener.Addr().String())
	}

	peers := contenders(dir, parents)
	trials := make([]*trial, len(peers))
	for i, peer := range peers {
		trials[i] = &trial{run: peer.microsecondsARequest}
	}
	interleave(rounds, trials...)
	for i := 1; i < len(peers); i++ {
		t.ratio("processor time, "+peers[i].name+" / "+peers[0].name, "µs", trials[i].series, trials[0].series)
	}
}

// microsecondsARequest runs the proxy on one thread, for one batch of requests.
// The figure includes starting it.
func (c contender) microsecondsARequest() float64 {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	addr := ln.Addr().String()
	ln.Close()
	args := c.command(addr)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	check(cmd.Start())

	errs := make([]error, costClients)
	var wg sync.WaitGroup
	for client := range costClients {
		wg.Go(func() { errs[client] = fetchAll(addr, client) })
	}
	wg.Wait()
	check(cmd.Process.Kill())
	_ = cmd.Wait() // says only that it was killed
	if err := cmp.Or(errs...); err != nil {
		check(fmt.Errorf("%s: %w", c.name, err))
	}
	used := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return float64(used.Microseconds()) / (costClients * costRequests)
}

// fetchAll asks for URLs of the client's own, so that none collapse. It is leaner
// than an http.Client, to keep the proxy busy.
func fetchAll(addr string, client int) error {
	conn, err := net.Dial("tcp", addr)
	for giveUp := time.Now().Add(10 * time.Second); err != nil && time.Now().Before(giveUp); {
		time.Sleep(5 * time.Millisecond) // the proxy is starting
		conn, err = net.Dial("tcp", addr)
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(2 * time.Minute)); err != nil {
		return err
	}
	reader := bufio.NewReader(conn)
	for i := range costRequests {
		fmt.Fprintf(conn, "GET /vod/%d/%d.ts HTTP/1.1\r\nHost: www.example.com\r\n\r\n", client, i)
		resp, err := http.ReadResponse(reader, nil)
		if err != nil {
			return err
		}
		if n, _ := io.Copy(io.Discard, resp.Body); n != costBody {
			return fmt.Errorf("%s with %d bytes", resp.Status, n)
		}
	}
	return nil
}
