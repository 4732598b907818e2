package api

import (
	"context"
	"errors"
	"net/http"
)

// Limit is how many of a counted thing, such as a licence, the tasks of a pool may use at once.
type Limit struct {
	Name  string `json:"name"`
	Limit int    `json:"limit"`
	// Used is what the tasks that run, or are about to, hold now.
	Used int `json:"used"`
	// Waiting counts the ready tasks that use it.
	Waiting int `json:"waiting"`
}

// LimitChange sets a limit, or removes it.
type LimitChange struct {
	Name   string `json:"name"`
	Limit  int    `json:"limit,omitempty"`
	Remove bool   `json:"remove,omitempty"`
}

// Normalize checks the change, and spells its name as Amounts does.
func (c *LimitChange) Normalize() (err error) {
	if c.Limit < 0 || c.Limit > maxAmount {
		return errors.New("a limit is a whole number from 0 to a billion")
	}
	c.Name, err = parseCountedName(c.Name)
	return err
}

// Limits lists the pool's limits by name.
func (c *Client) Limits(ctx context.Context) ([]Limit, error) {
	return ask[[]Limit](ctx, c, http.MethodGet, "/v1/limits")
}

// SetLimit changes one of the pool's limits.
func (c *Client) SetLimit(ctx context.Context, change LimitChange) error {
	_, err := post[Changed](ctx, c, "/v1/limits", change)
	return err
}
