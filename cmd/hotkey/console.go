package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/memory"
	"github.com/hotkey/hotkey/console"
)

func consoleCommand() *cobra.Command {
	cmd := leafCommand("console", "Serve the pages and API that show what is hot, edit rules and keep history",
		"hotkey console --etcd http://etcd-1:2379 --data-dir /var/lib/hotkey",
		"hotkey console --data-dir data --tls-cert console.crt --tls-key console.key --retention 30d")
	markServer(cmd, daemon)
	etcd := addEtcdFlags(cmd)
	newLogger := addLogFlags(cmd, slog.LevelInfo)

	config := console.Config{Retention: console.DefaultRetention, MaxSize: console.DefaultMaxSize}
	flags := cmd.Flags()
	flags.StringVar(&config.HTTP, "http", ":8112", "`HOST:PORT` for the pages and the API")
	flags.StringVar(&config.Listen, "listen", ":11112", "`HOST:PORT` that workers send hot keys to")
	flags.StringVar(&config.Advertise, "advertise", "",
		"`HOST[:PORT]` that workers are given (default: the address listened on, or one of this host's)")
	addAllowFlag(cmd, &config.Allow, "--listen", privateByDefault)
	flags.StringVar(&config.DataDir, "data-dir", "hotkey-data", "`DIR` for the database")
	addTimeFlag(cmd, &config.Retention, "retention", "`TIME` for which history is kept")
	addSizeFlag(cmd, &config.MaxSize, "max-size", "`SIZE` of the database; beyond it the oldest history is deleted")
	flags.BoolVar(&config.ResetAdmin, "reset-admin", false,
		"print a setup link although there are accounts, when the admin's password is lost")
	certFile := flags.String("tls-cert", "", "`FILE` with a certificate, to serve HTTPS")
	keyFile := flags.String("tls-key", "", "`FILE` with its key")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var files secretFiles
		access, err := etcd.load(&files)
		if err != nil {
			return err
		}
		config.Etcd = access.config
		config.GetEtcdPassword = access.getPassword
		config.TLS, err = loadServerTLS(*certFile, *keyFile, &files)
		if err != nil {
			return err
		}
		config.Logger = newLogger()
		files.follow(cmd.Context(), config.Logger)
		go memory.FollowLimit(cmd.Context(), config.Logger)

		c, err := console.New(cmd.Context(), config)
		if err != nil {
			return err
		}
		if url := c.SetupURL(); url != "" {
			printLine(cmd, "To create the admin, open this link. It works once, and until the console stops:\n  %s", url)
		}
		return c.Run(cmd.Context())
	}
	return cmd
}
