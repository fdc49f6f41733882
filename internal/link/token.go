package link

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/hotkey/hotkey/proto"
)

// A refusalError is a worker's reason for closing a connection: a name, a colon and advice.
type refusalError string

func (e refusalError) Error() string { return fmt.Sprintf("refused: %.200q", string(e)) }

func isBadToken(err error) bool {
	var refusal refusalError
	return errors.As(err, &refusal) && strings.HasPrefix(string(refusal), "bad_token:")
}

// dial connects with the current token or, if that is refused, with the last accepted token.
// A new token may be truncated, or not set for the app yet, and only a worker can tell.
func (p *Pool) dial(ctx context.Context, address string, hello *proto.Tracking, h hooks) (*Conn, error) {
	token := p.config.Token
	if p.config.GetToken != nil {
		token = p.config.GetToken()
	}
	conn, err := dial(ctx, address, Options{App: p.config.App, Token: token}, hello, h)
	if err == nil {
		p.acceptedToken.Store(&token)
		return conn, nil
	}

	accepted := p.acceptedToken.Load()
	if !isBadToken(err) || accepted == nil || *accepted == token {
		return nil, err
	}
	conn, err = dial(ctx, address, Options{App: p.config.App, Token: *accepted}, hello, h)
	if err == nil {
		p.config.Log.Warn(`a worker refuses the new token, so the last good one is used; check it, or run "hotkey token set"`,
			"worker", address)
	}
	return conn, err
}
