package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/link"
)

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

// read returns the secret, or "" if none was given.
func (f *secretFlag) read() (string, error) {
	if f.file == "" {
		return os.Getenv(variableName(f.name)), nil
	}

	data, err := os.ReadFile(f.file)
	if err != nil {
		return "", fmt.Errorf("--%s-file: %w", f.name, err)
	}

	// Editors add a byte-order mark and a line end, which are no part of the secret.
	secret := strings.TrimPrefix(string(data), "\uFEFF")
	secret = strings.TrimRight(secret, "\r\n")
	if secret == "" || strings.ContainsAny(secret, "\x00\n") {
		return "", fmt.Errorf("--%s-file: the file must hold one line of UTF-8 text", f.name)
	}
	return secret, nil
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
