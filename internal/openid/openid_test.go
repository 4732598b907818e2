package openid

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestOnlyAnIssuerOnLoopbackDoesWithoutHTTPS(t *testing.T) {
	for url, valid := range map[string]bool{
		"https://iam.example/realm": true, "http://127.0.0.1:1": true, "http://[::1]:1/": true, "http://localhost": true,
		"http://iam.example": false, "http://localhost.example": false, "https://ann:secret@iam.example": false, "": false,
	} {
		if err := CheckURL(url); (err == nil) != valid {
			t.Errorf("%q: %v", url, err)
		}
	}
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") }))
	defer server.Close()
	response, err := Client("https://iam.example").Get(server.URL)
	if err == nil {
		response.Body.Close()
	}
	if err == nil || !strings.Contains(err.Error(), "is not https") {
		t.Errorf("a distant issuer that names plain HTTP on loopback: %v", err)
	}
}

func TestAnIssuersAnswerIsBounded(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, strings.Repeat(" ", maxAnswerBytes)+"{}")
	}))
	defer server.Close()
	if _, err := Discover(t.Context(), server.URL); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("got %v, want an answer that is too large", err)
	}
}
