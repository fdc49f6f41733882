package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/secret"
	"github.com/hotkey/hotkey/internal/link"
)

// secretFiles collects the files that a command has read, so that a server can follow their changes.
type secretFiles struct {
	followers []func(context.Context, *slog.Logger)
}

func (s *secretFiles) add(follow func(context.Context, *slog.Logger)) {
	s.followers = append(s.followers, follow)
}

// follow keeps the secrets up to date until ctx ends. Each has a goroutine
// that nothing waits for, as a read from a network file system can hang.
func (s *secretFiles) follow(ctx context.Context, log *slog.Logger) {
	for _, follow := range s.followers {
		go follow(ctx, log)
	}
}

// A secretFlag takes a secret from a file or from the environment. No flag
// takes the secret itself, because other users can see a command line.
type secretFlag struct {
	name string
	file string
}

// addSecretFlag adds the flag --NAME-file.
func addSecretFlag(cmd *cobra.Command, name, description string) *secretFlag {
	f := &secretFlag{name: name}
	help := fmt.Sprintf("`FILE` with %s (or set %s)", description, variableName(name))
	cmd.Flags().StringVar(&f.file, name+"-file", "", help)
	return f
}

// load returns a function that gives the secret, or "" if none was given.
func (f *secretFlag) load(files *secretFiles) (func() string, error) {
	if f.file == "" {
		fixed := os.Getenv(variableName(f.name))
		return func() string { return fixed }, nil
	}

	line, err := secret.Line(secret.File{Flag: "--" + f.name + "-file", Path: f.file})
	if err != nil {
		return nil, err
	}
	files.add(line.Follow)
	return line.Get, nil
}

// read is load for a command that needs the secret only once.
func (f *secretFlag) read() (string, error) {
	get, err := f.load(new(secretFiles))
	if err != nil {
		return "", err
	}
	return get(), nil
}

// A tokenFlag holds the token with which a command connects to workers as an app.
type tokenFlag struct{ secret *secretFlag }

func addTokenFlag(cmd *cobra.Command) tokenFlag {
	return tokenFlag{secret: addSecretFlag(cmd, "token", "the app's token")}
}

func (f tokenFlag) linkOptions(app string) (link.Options, error) {
	token, err := f.secret.read()
	return link.Options{App: app, Token: token}, err
}
