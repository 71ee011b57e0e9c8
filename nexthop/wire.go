package nexthop

import (
	"cmp"
	"encoding/base64"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/urltext"
)

// address rewrites out, a shallow copy of the caller's request, for the
// attempt's hop, and returns the RoundTripper that reaches the hop.
func (a *attempt) address(j *journey, out *http.Request) (http.RoundTripper, error) {
	hop, target, senders := a.hop, j.url, &a.transport.senders
	authority := cmp.Or(out.URL.Host, out.Host)
	out.Host = cmp.Or(out.Host, authority)
	if hop.Pristine && j.pristine != nil {
		target = *j.pristine
		target.Scheme = cmp.Or(hostname.Lower(target.Scheme), j.url.Scheme)
		target.Path, target.Query = urltext.Safe(target.Path), urltext.Safe(target.Query)
		authority = target.authority()
		out.Host = authority
	}
	out.URL, out.RequestURI = &a.url, ""
	a.url = url.URL{Scheme: cmp.Or(hop.Scheme, j.url.Scheme), Host: hop.Addr, RawQuery: target.Query, ForceQuery: target.ForceQuery}

	tunnel := a.transport.Tunnel && hop.Proxy && j.url.Scheme == "https"
	toProxy := hop.Proxy && !hop.Direct && !tunnel
	if hop.HostOverride && !hop.Direct && !tunnel {
		out.Host = hostname.Authority(hop.Host(), 0)
	}
	if toProxy {
		a.setPath(target, authority, true)
	} else {
		a.setPath(target, out.Host, false)
	}
	out.Header = a.header(j, toProxy)

	switch {
	case hop.Direct:
		a.url.Host = authority
	case !validAddr(hop.Addr):
		return nil, errors.New("nexthop: the hop's address is not host:port")
	case tunnel && senders.foreign != nil:
		return nil, errors.New("nexthop: Tunnel needs Base to be an *http.Transport")
	case tunnel:
		a.url.Scheme, a.url.Host = "https", authority
		return senders.toParent(hop.Addr, tunneled), nil
	case a.url.Scheme == "https" && senders.foreign == nil:
		// The URL's host is the name that net/http verifies and pools by; this
		// sender dials the parent whatever it is.
		a.url.Host = out.Host
		if toProxy {
			return senders.toParent(hop.Addr, tlsToProxy), nil
		}
		return senders.toParent(hop.Addr, tlsToOrigin), nil
	}
	return senders.plain(), nil
}

func validAddr(addr string) bool {
	_, port, err := hostname.Split(addr)
	return err == nil && port != 0
}

// setPath makes net/http write the path byte for byte. Opaque does that, and
// also gives a proxy the absolute form.
func (a *attempt) setPath(target URL, authority string, absolute bool) {
	path := target.Path
	if !strings.HasPrefix(path, "/") && path != "*" {
		path = "/" + path
	}
	a.url.Path = urltext.Decode(path)
	if a.url.Path != path {
		a.url.RawPath = path
	}
	switch {
	case absolute && path == "*":
		a.url.Opaque = target.Scheme + "://" + authority // RFC 9112, section 3.2.4
	case absolute:
		a.url.Opaque = target.Scheme + "://" + authority + path
	case a.url.EscapedPath() == path:
	case !strings.HasPrefix(path, "//"):
		a.url.Opaque = path
	default:
		// net/http cannot write this one in origin form, and an origin must
		// accept the absolute form (RFC 9112, section 3.2.2).
		a.url.Opaque = "//" + authority + path
	}
}

// header returns the caller's header, or a copy if it needs a change.
func (a *attempt) header(j *journey, toProxy bool) http.Header {
	const auth = "Proxy-Authorization"
	h, credentials := j.request.Header, ""
	// The response to TRACE is the request, credentials and all (RFC 9110, section 9.3.8).
	if toProxy && !strings.EqualFold(j.request.Method, http.MethodTrace) {
		credentials = a.transport.proxyAuthorization(a.hop)
	}
	isAuth := func(key string, _ []string) bool { return strings.EqualFold(key, auth) }
	addVia, strip := len(j.via) > len(h["Via"]), false
	if !toProxy || credentials != "" {
		for key := range h {
			strip = strip || isAuth(key, nil)
		}
	}
	if h != nil && !strip && credentials == "" && !addVia {
		return h
	}
	out := make(http.Header, len(h)+2)
	maps.Copy(out, h)
	if strip {
		maps.DeleteFunc(out, isAuth)
	}
	if credentials != "" {
		out.Set(auth, credentials)
	}
	if addVia {
		out["Via"] = j.via
	}
	return out
}

func (t *Transport) proxyAuthorization(hop Hop) string {
	if t.Credentials == nil {
		return ""
	}
	user := t.Credentials(hop)
	if user == nil {
		return ""
	}
	password, _ := user.Password()
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password))
}
