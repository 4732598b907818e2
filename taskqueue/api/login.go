package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"
)

// Issuer is an OpenID Connect provider whose access tokens the pool accepts.
type Issuer struct {
	// URL is the iss claim of its tokens.
	URL string `json:"url"`
	// Name follows the @ in the names of its users. It is made from the URL's host if it is left out.
	Name string `json:"name,omitempty"`
	// Audience is the aud claim that stands for this pool.
	Audience string `json:"audience"`
	// ClientID names the public client as which `gaggle login` calls the issuer. It is gaggle if it is left out.
	ClientID string `json:"client_id,omitempty"`
	// If there are Groups, a token must name one of them or of AdminGroups.
	Groups []string `json:"groups,omitempty"`
	// AdminGroups are those whose members are admins.
	AdminGroups []string `json:"admin_groups,omitempty"`
}

// IssuerStatus is an issuer, and how current the pool's copy of its keys is.
type IssuerStatus struct {
	Issuer
	KeysFetched time.Time `json:"keys_fetched"`
	// Problem says why the leader's last try to fetch the keys failed.
	Problem string `json:"problem,omitempty"`
}

// Identity is a person or service that an issuer knows, and its name in the pool, which never changes.
type Identity struct {
	User    string `json:"user"`
	Issuer  string `json:"issuer"`
	Subject string `json:"subject"`
}

// AddIssuer has the pool accept an issuer's tokens, or replaces the settings of one that it has.
func (c *Client) AddIssuer(ctx context.Context, issuer Issuer) (Issuer, error) {
	return post[Issuer](ctx, c, "/v1/issuers", issuer)
}

// Issuers lists the pool's issuers.
func (c *Client) Issuers(ctx context.Context) ([]IssuerStatus, error) {
	return ask[[]IssuerStatus](ctx, c, http.MethodGet, "/v1/issuers")
}

// RemoveIssuer ends an issuer's tokens at once. Its users' jobs go on.
func (c *Client) RemoveIssuer(ctx context.Context, nameOrURL string) error {
	_, err := ask[Changed](ctx, c, http.MethodDelete, "/v1/issuers?issuer="+url.QueryEscape(nameOrURL))
	return err
}

// Identities lists those who have used the pool with an issuer's token, in the order of their first request.
func (c *Client) Identities(ctx context.Context) ([]Identity, error) {
	return ask[[]Identity](ctx, c, http.MethodGet, "/v1/identities")
}

// LoginIssuers lists the issuers without their groups. It needs no token.
func (c *Client) LoginIssuers(ctx context.Context) ([]Issuer, error) {
	return ask[[]Issuer](ctx, c, http.MethodGet, "/v1/login")
}

// AccessTokenSource returns the access token to send now. refused is empty, or is a
// token that the queue has just refused, for which the source may have a newer one.
// If its error is ErrUnreachable, the call is tried again as if the queue were away.
// It must be safe for concurrent use.
type AccessTokenSource func(ctx context.Context, refused string) (string, error)

// tryWithAccessToken is try with the client's access token, if it uses those.
func (c *Client) tryWithAccessToken(ctx context.Context, address, id string, r request, read func(*http.Response) error) (leader string, err error) {
	if c.AccessToken == nil {
		return c.try(ctx, address, id, r, read)
	}
	if r.accessToken, err = c.accessToken(ctx, ""); err != nil {
		return "", err
	}
	leader, err = c.try(ctx, address, id, r, read)
	refusal, refused := errors.AsType[*Error](err)
	if !refused || refusal.Status != http.StatusUnauthorized {
		return leader, err
	}
	newer, err := c.accessToken(ctx, r.accessToken)
	if err != nil {
		return "", err
	}
	if newer == r.accessToken {
		return "", refusal
	}
	r.accessToken = newer
	return c.try(ctx, address, id, r, read)
}

func (c *Client) accessToken(ctx context.Context, refused string) (string, error) {
	token, err := c.AccessToken(ctx, refused)
	if errors.Is(err, ErrUnreachable) {
		return "", retryable{err}
	}
	return token, err
}
