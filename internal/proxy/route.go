package proxy

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/net/http/httpproxy"
	socks "golang.org/x/net/proxy"
)

const (
	// tunnelTimeout leaves a gateway the time to give up on a replica, and to say so.
	tunnelTimeout  = 2*connectTimeout + time.Second
	maxAnswerBytes = 32 << 10
)

// route is one way to reach an address. Its name is fit for a log.
type route struct {
	name string
	open func(ctx context.Context, address string) (net.Conn, error)
}

var direct = route{"directly", dialTCP}

func dialTCP(ctx context.Context, address string) (net.Conn, error) {
	return (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, "tcp", address)
}

// tunnel is a connection that passes through a proxy or a gateway.
type tunnel struct{ net.Conn }

// IsTunnel says whether a connection from Dial, with or without TLS, passes through a proxy or a gateway.
func IsTunnel(conn net.Conn) bool {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_, ok := conn.(tunnel)
	return ok
}

func throughGateway(gateway string) route {
	return through("through the gateway "+gateway, &url.URL{Scheme: "http", Host: gateway})
}

// fromEnvironment returns the route through the environment's proxy, or none if that does not apply to the address.
func fromEnvironment(address string) []route {
	variable := "HTTPS_PROXY"
	if os.Getenv(variable) == "" {
		variable = "https_proxy"
	}
	text := strings.TrimSpace(os.Getenv(variable))
	if text == "" || isExempt(address) {
		return nil
	}
	server, err := parseURL(text)
	if err != nil {
		return []route{{"through the proxy in " + variable, func(context.Context, string) (net.Conn, error) { return nil, err }}}
	}
	return []route{through(fmt.Sprintf("through the proxy %s (%s)", server.Host, variable), server)}
}

// isExempt is true of loopback, and of what NO_PROXY names.
func isExempt(address string) bool {
	// The library passes over a proxy that it cannot parse, so it is asked about a sound one.
	config := httpproxy.Config{HTTPSProxy: "http://proxy", NoProxy: cmp.Or(os.Getenv("NO_PROXY"), os.Getenv("no_proxy"))}
	server, _ := config.ProxyFunc()(&url.URL{Scheme: "https", Host: address}) // only CGI programs get an error
	return server == nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080", "socks5h": "1080"}

// parseURL returns a proxy's URL with a port. Its error quotes nothing, since any part may be a password.
func parseURL(text string) (*url.URL, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	bad := errors.New("write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, with %XX for special characters; https and socks5 work too")
	server, err := url.Parse(text)
	if err != nil || server.Hostname() == "" || defaultPorts[server.Scheme] == "" {
		return nil, bad
	}
	// A bare / ? or # in a password ends the host early, which then holds a part of the password.
	if strings.Contains(server.Path+server.RawQuery+server.Fragment, "@") {
		return nil, bad
	}
	server.Host = net.JoinHostPort(server.Hostname(), cmp.Or(server.Port(), defaultPorts[server.Scheme]))
	return server, nil
}

func through(name string, server *url.URL) route {
	open := openByCONNECT
	if strings.HasPrefix(server.Scheme, "socks") {
		open = openBySOCKS
	}
	return route{name, func(ctx context.Context, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, tunnelTimeout)
		defer cancel()
		conn, err := open(ctx, server, address)
		if err != nil {
			return nil, err
		}
		return tunnel{conn}, nil
	}}
}

func openBySOCKS(ctx context.Context, server *url.URL, address string) (net.Conn, error) {
	dialer, err := socks.FromURL(server, socks.Direct)
	if err != nil {
		return nil, err
	}
	return dialer.(socks.ContextDialer).DialContext(ctx, "tcp", address)
}

func openByCONNECT(ctx context.Context, server *url.URL, address string) (net.Conn, error) {
	raw, err := dialTCP(ctx, server.Host)
	if err != nil {
		return nil, err
	}
	conn := raw
	if server.Scheme == "https" {
		conn = tls.Client(raw, &tls.Config{ServerName: server.Hostname(), MinVersion: tls.VersionTLS12})
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	err = askForTunnel(conn, server.User, address)
	if !stop() {
		return nil, errors.New("it did not answer in time")
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	return conn, nil
}

// askForTunnel sends CONNECT, as RFC 9110 describes in section 9.3.6. Its errors
// hold none of the proxy's own text, which may repeat the request.
func askForTunnel(conn net.Conn, user *url.Userinfo, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: address}, Host: address, Header: http.Header{}}
	if user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	if err := request.Write(conn); err != nil {
		return err
	}
	// In TLS the client speaks first, so nothing follows the answer that the buffer could swallow.
	answer, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxAnswerBytes)), request) //nolint:bodyclose // the body is the tunnel
	if err != nil {
		return errors.New("it hung up, or does not speak HTTP")
	}
	if answer.StatusCode/100 == 2 {
		return nil
	}
	meaning := "refused a tunnel to " + address
	switch answer.StatusCode {
	case http.StatusProxyAuthRequired:
		meaning = "needs a user name and password that it knows, as in http://USER:PASSWORD@HOST:PORT"
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		meaning = "cannot reach " + address
	}
	return fmt.Errorf("it %s (%d %s)", meaning, answer.StatusCode, http.StatusText(answer.StatusCode))
}
