package main

import (
	"crypto/rand"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
)

func tokenCommand() *cobra.Command {
	return parentCommand("token", "Control which connections an app admits", tokenSetCommand(), tokenDeleteCommand())
}

func tokenSetCommand() *cobra.Command {
	cmd := leafCommand("set APP", "Require a token of the app's connections",
		"hotkey token set shop > shop.token",
		"hotkey token set shop --token-file new.token --keep-old")
	describe(cmd,
		"Without --token-file it generates one and prints it; only its hash is stored.",
		"Connections without it are closed at once, and Java clients cannot send one.")
	given := addSecretFlag(cmd, "token", "the token")
	keepOld := cmd.Flags().Bool("keep-old", false, "go on accepting the tokens set before, while clients change over")
	question := addQuestion(cmd)
	markCreatesApp(cmd)

	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app := args[0]
		token, err := given.read()
		if err != nil {
			return err
		}
		generate := token == ""
		if generate {
			token = rand.Text()
		}
		if err := registry.CheckToken(token); err != nil {
			return err
		}

		change := operator.TokenChange{App: app, Token: token, Generated: generate, KeepOld: *keepOld}
		if err := question.confirm(change.Impact(cmd.Context(), r)); err != nil {
			return err
		}
		if err := r.SetToken(cmd.Context(), app, token, *keepOld); err != nil {
			return err
		}
		if generate {
			printLine(cmd, "%s", token)
		}
		printNote(cmd, "App %s now needs a token.", app)
		return nil
	})
}

func tokenDeleteCommand() *cobra.Command {
	cmd := leafCommand("delete APP", "Admit connections without a token again", "hotkey token delete shop")
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		app := args[0]
		hadToken, err := r.DeleteToken(cmd.Context(), app)
		if err != nil {
			return err
		}
		if !hadToken {
			return fmt.Errorf("app %q has no token", app)
		}
		printNote(cmd, "App %s no longer needs a token.", app)
		return nil
	})
}
