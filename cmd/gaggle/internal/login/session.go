package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// usualLifetime is assumed of an access token whose issuer states none.
const usualLifetime = time.Hour

// session is what a device flow has given. This file holds all calls to the issuer.
type session struct {
	Issuer        string `json:"issuer"`
	ClientID      string `json:"client_id"`
	Audience      string `json:"audience"`
	TokenURL      string `json:"token_url"`
	RevocationURL string `json:"revocation_url,omitempty"`
	AccessToken   string `json:"access_token"`
	RefreshToken  string `json:"refresh_token,omitempty"`
	// RenewAt and Expires are by this machine's clock, so the issuer's may differ.
	RenewAt time.Time `json:"renew_at"`
	Expires time.Time `json:"expires"`
}

func (s *session) withClient(ctx context.Context) context.Context {
	return context.WithValue(ctx, oauth2.HTTPClient, openid.Client(s.Issuer))
}

// audienceParameters asks for the audience in both of the usual ways. RFC 8707 allows only a URI as a resource.
func (s *session) audienceParameters() url.Values {
	values := url.Values{"audience": {s.Audience}}
	if parsed, err := url.Parse(s.Audience); err == nil && parsed.IsAbs() && parsed.Opaque == "" {
		values.Set("resource", s.Audience)
	}
	return values
}

func (s *session) take(token *oauth2.Token) {
	now := time.Now().Round(0) // the wall clock goes on while a laptop sleeps
	s.AccessToken = token.AccessToken
	s.RefreshToken = cmp.Or(token.RefreshToken, s.RefreshToken)
	s.Expires = cmp.Or(token.Expiry.Round(0), now.Add(usualLifetime))
	s.RenewAt = now.Add(s.Expires.Sub(now) / 4 * 3)
}

// deviceFlow has the user approve this machine in a browser, as RFC 8628 says.
func deviceFlow(ctx context.Context, issuer api.Issuer, options Options) (*session, error) {
	metadata, err := openid.Discover(ctx, issuer.URL)
	if err != nil {
		return nil, err
	}
	if metadata.DeviceURL == "" {
		return nil, fmt.Errorf("%s offers no device flow: get a token from it with another program, and log in with --bearer", issuer.URL)
	}
	s := &session{
		Issuer: issuer.URL, ClientID: cmp.Or(options.ClientID, issuer.ClientID), Audience: issuer.Audience,
		TokenURL: metadata.TokenURL, RevocationURL: metadata.RevocationURL,
	}
	ctx = s.withClient(ctx)
	config := oauth2.Config{
		ClientID: s.ClientID,
		Endpoint: oauth2.Endpoint{DeviceAuthURL: metadata.DeviceURL, TokenURL: s.TokenURL, AuthStyle: oauth2.AuthStyleInParams},
	}
	var audience []oauth2.AuthCodeOption
	for name, values := range s.audienceParameters() {
		audience = append(audience, oauth2.SetAuthURLParam(name, values[0]))
	}
	var device *oauth2.DeviceAuthResponse
	for _, config.Scopes = range scopesToTry(options.Scopes, metadata.Scopes) {
		device, err = config.DeviceAuth(ctx, audience...)
		if errorCode(err) != "invalid_scope" {
			break
		}
	}
	if err != nil {
		return nil, s.explain(err)
	}
	options.Say(fmt.Sprintf("The pool takes tokens of %s for the audience %s.\nTo log in, open this page, and confirm the code %s:\n\n  %s\n",
		s.Issuer, s.Audience, device.UserCode, cmp.Or(device.VerificationURIComplete, device.VerificationURI)))
	token, err := config.DeviceAccessToken(ctx, device, audience...)
	if err != nil && !device.Expiry.IsZero() && time.Now().After(device.Expiry) {
		return nil, errors.New("the code has expired: log in again")
	}
	if err != nil {
		return nil, s.explain(err)
	}
	if !openid.IsJWT(token.AccessToken) {
		return nil, fmt.Errorf("%s gave an access token that is not a JWT, which the pool cannot check: its admin must turn those on for the audience %s", s.Issuer, s.Audience)
	}
	s.take(token)
	return s, nil
}

// scopesToTry returns the scopes to ask for, and then fewer. Some issuers grant scopes that
// their metadata does not list, and others refuse a request that has one which they do not know.
func scopesToTry(chosen, listed []string) [][]string {
	isUnlisted := func(scope string) bool { return !slices.Contains(listed, scope) }
	basic := []string{"openid", "profile", "offline_access"}
	if len(listed) > 0 {
		basic = slices.DeleteFunc(basic, isUnlisted)
	}
	if len(chosen) > 0 {
		return [][]string{slices.Concat(basic, chosen)}
	}
	groups := slices.DeleteFunc([]string{"wlcg.groups", "groups"}, isUnlisted)
	withCompute := slices.Concat(basic, groups, openid.ComputeScopes)
	tries := [][]string{withCompute, slices.Concat(basic, groups), basic}
	if isUnlisted("wlcg.groups") {
		tries = slices.Insert(tries, 0, slices.Concat(withCompute, []string{"wlcg.groups"}))
	}
	return tries
}

// refresh trades the refresh token for new tokens.
func (s *session) refresh(ctx context.Context) error {
	// oauth2.Config cannot name the audience in a refresh, which some issuers need each time.
	parameters := s.audienceParameters()
	parameters.Set("grant_type", "refresh_token")
	parameters.Set("refresh_token", s.RefreshToken)
	config := clientcredentials.Config{ClientID: s.ClientID, TokenURL: s.TokenURL, EndpointParams: parameters, AuthStyle: oauth2.AuthStyleInParams}
	token, err := config.Token(s.withClient(ctx))
	if err != nil {
		return err
	}
	s.take(token)
	return nil
}

// revoke has the issuer end the refresh token, as RFC 7009 says.
func (s *session) revoke(ctx context.Context) error {
	if s.RevocationURL == "" {
		return errors.New("it offers no way to")
	}
	form := url.Values{"token": {s.RefreshToken}, "token_type_hint": {"refresh_token"}, "client_id": {s.ClientID}}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.RevocationURL, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := openid.Client(s.Issuer).Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return errors.New("it answered " + response.Status)
	}
	return nil
}

// errorCode returns the OAuth error with which the issuer refused, or "" if it did not answer or is in trouble.
func errorCode(err error) string {
	refusal, ok := errors.AsType[*oauth2.RetrieveError](err)
	if !ok || refusal.Response.StatusCode >= http.StatusInternalServerError || refusal.Response.StatusCode == http.StatusTooManyRequests {
		return ""
	}
	return refusal.ErrorCode
}

func (s *session) explain(err error) error {
	refusal, answered := errors.AsType[*oauth2.RetrieveError](err)
	if !answered {
		return fmt.Errorf("cannot reach the issuer %s: %w", s.Issuer, err)
	}
	reason := strings.TrimSuffix(cmp.Or(refusal.ErrorCode, refusal.Response.Status)+": "+refusal.ErrorDescription, ": ")
	hint := ""
	if refusal.ErrorCode == "invalid_client" || refusal.ErrorCode == "unauthorized_client" {
		hint = fmt.Sprintf("; %q must be a public client there that may use the device flow, and --client-id names another", s.ClientID)
	}
	return fmt.Errorf("the issuer %s refused (%.300s)%s", s.Issuer, reason, hint)
}
