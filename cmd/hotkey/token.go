package main

import (
	"crypto/rand"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/internal/registry"
)

func tokenCommand() *cobra.Command {
	return group("token", "Keep strangers out of an app", tokenSetCommand(), tokenDeleteCommand())
}

func tokenSetCommand() *cobra.Command {
	cmd := command("set APP", "Require a token of the app's connections", "hotkey token set shop > shop.token\nhotkey token set shop --token-file new.token --keep-old")
	cmd.Long = cmd.Short + ".\n\nWithout --token-file it makes one up and prints it; only its hash is stored.\nConnections without it are closed at once, and Java clients cannot send one."
	given := addSecretFlag(cmd, "token", "the token")
	keepOld := cmd.Flags().Bool("keep-old", false, "go on accepting the tokens set before, while clients change over")
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		token, err := given()
		if err != nil {
			return err
		}
		madeUp := token == ""
		if madeUp {
			token = rand.Text()
		}
		if err := r.SetToken(cmd.Context(), args[0], token, *keepOld); err != nil {
			return err
		}
		if madeUp {
			say(cmd, "%s", token)
		}
		remark(cmd, "App %s now needs a token.", args[0])
		return nil
	})
}

func tokenDeleteCommand() *cobra.Command {
	cmd := command("delete APP", "Admit connections without a token again", "hotkey token delete shop")
	return withRegistry(cmd, func(r *registry.Registry, args []string) error {
		had, err := r.DeleteToken(cmd.Context(), args[0])
		if err == nil && !had {
			return fmt.Errorf("app %q has no token", args[0])
		}
		if err == nil {
			remark(cmd, "App %s no longer needs a token.", args[0])
		}
		return err
	})
}
