package hoststatus

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
)

// checkURL runs one check. Its errors leave out the URL, which may hold a password.
func checkURL(ctx context.Context, base http.RoundTripper, url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return errors.New("the health check's URL is malformed")
	}
	if req.URL.Scheme == "tcp" {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", req.URL.Host)
		if err != nil {
			return err
		}
		return conn.Close()
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	resp, err := base.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("the health check returned status %d", resp.StatusCode)
	}
	return nil
}
