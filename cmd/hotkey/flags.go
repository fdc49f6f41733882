package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
)

// addEtcdFlags returns a function that gives the configuration, once the flags are parsed.
func addEtcdFlags(cmd *cobra.Command) func() (clientv3.Config, error) {
	var (
		config clientv3.Config
		tls    transport.TLSInfo
		flags  = cmd.Flags()
	)
	flags.StringSliceVar(&config.Endpoints, "etcd", []string{"http://127.0.0.1:2379"}, "etcd's `URLS`, separated by commas")
	flags.StringVar(&tls.TrustedCAFile, "etcd-ca", "", "`FILE` with the certificate that signed etcd's")
	flags.StringVar(&tls.CertFile, "etcd-cert", "", "`FILE` with a client certificate for etcd")
	flags.StringVar(&tls.KeyFile, "etcd-key", "", "`FILE` with that certificate's key")
	flags.StringVar(&config.Username, "etcd-user", "", "etcd user `NAME`")
	password := addSecretFlag(cmd, "etcd-password", "the etcd user's password")
	return func() (_ clientv3.Config, err error) {
		for i, endpoint := range config.Endpoints {
			config.Endpoints[i] = strings.TrimSpace(endpoint)
		}
		if tls.TrustedCAFile+tls.CertFile+tls.KeyFile != "" {
			if config.TLS, err = tls.ClientConfig(); err != nil {
				return config, fmt.Errorf("%w; check --etcd-ca, --etcd-cert and --etcd-key", err)
			}
		}
		config.Password, err = password()
		return config, err
	}
}

// withRegistry makes run the body of cmd, and adds the flags that say how to reach etcd.
func withRegistry(cmd *cobra.Command, run func(r *registry.Registry, args []string) error) *cobra.Command {
	etcd := addEtcdFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		config, err := etcd()
		if err != nil {
			return err
		}
		r, err := registry.Open(config)
		if err != nil {
			return usageError{err}
		}
		defer r.Close()
		return run(r, args)
	}
	return cmd
}

// addSecretFlag offers a file and a variable, but no flag for the secret itself: other users could see that.
func addSecretFlag(cmd *cobra.Command, name, what string) func() (string, error) {
	variable := "HOTKEY_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
	file := cmd.Flags().String(name+"-file", "", fmt.Sprintf("`FILE` with %s (or set %s)", what, variable))
	return func() (string, error) {
		if *file == "" {
			return os.Getenv(variable), nil
		}
		data, err := os.ReadFile(*file)
		secret := strings.TrimRight(strings.TrimPrefix(string(data), "\uFEFF"), "\r\n")
		if err == nil && (secret == "" || strings.ContainsAny(secret, "\x00\n")) {
			err = errors.New("the file must hold one line of UTF-8 text")
		}
		if err != nil {
			return "", fmt.Errorf("--%s-file: %w", name, err)
		}
		return secret, nil
	}
}

// addTokenFlag returns a function that says how to connect to workers as an app.
func addTokenFlag(cmd *cobra.Command) func(app string) (link.Options, error) {
	token := addSecretFlag(cmd, "token", "the app's token")
	return func(app string) (link.Options, error) {
		secret, err := token()
		return link.Options{App: app, Token: secret}, err
	}
}

// A parsedValue is a flag of a type of our own.
type parsedValue struct {
	text string
	set  func(string) error
}

func (v *parsedValue) String() string { return v.text }
func (v *parsedValue) Type() string   { return "string" }

func (v *parsedValue) Set(text string) error {
	v.text = text
	return v.set(text)
}

func addLogFlags(cmd *cobra.Command, level slog.Level) func() *slog.Logger {
	cmd.Flags().Var(&parsedValue{strings.ToLower(level.String()), func(text string) error { return level.UnmarshalText([]byte(text)) }},
		"log-level", "the least `LEVEL` to log: debug, info, warn or error")
	asJSON := cmd.Flags().Bool("log-json", false, "log in JSON")
	return func() *slog.Logger {
		if *asJSON {
			return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
		}
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
	}
}

func addSizeFlag(cmd *cobra.Command, size *int64, name, usage string) {
	cmd.Flags().Var(&parsedValue{strings.NewReplacer(".0", "", " ", "").Replace(show.Bytes(*size)), func(text string) error {
		n, err := humanize.ParseBytes(text)
		if *size = int64(n); err != nil || n == 0 || n > math.MaxInt64 {
			return errors.New("write a size such as 256MiB or 2GiB")
		}
		return nil
	}}, name, usage)
}

// addTimeFlag takes a bare number as seconds, as rules do.
func addTimeFlag(cmd *cobra.Command, d *time.Duration, name, usage string) {
	cmd.Flags().Var(&parsedValue{d.String(), func(text string) (err error) {
		number, inDays := strings.CutSuffix(text, "d")
		if n, numberErr := strconv.ParseUint(number, 10, 16); inDays && numberErr == nil {
			text = fmt.Sprint(n*24, "h")
		} else if _, numberErr := strconv.ParseFloat(text, 64); numberErr == nil {
			text += "s"
		}
		if *d, err = time.ParseDuration(text); err != nil || *d < 0 {
			return errors.New("write a time such as 500ms, 10s, 5m or 7d")
		}
		return nil
	}}, name, usage)
}

func addAllowFlag(cmd *cobra.Command, allow *[]netip.Prefix, ports string) {
	cmd.Flags().Var(&parsedValue{set: func(text string) error {
		for part := range strings.SplitSeq(text, ",") {
			part = strings.TrimSpace(part)
			prefix, err := netip.ParsePrefix(part)
			if ip, ipErr := netip.ParseAddr(part); ipErr == nil {
				prefix, err = ip.Prefix(ip.BitLen())
			}
			if err != nil {
				return fmt.Errorf("%q is not a network; write one such as 10.0.0.0/8", part)
			}
			*allow = append(*allow, prefix)
		}
		return nil
	}}, "allow", "the `CIDRS` that may connect to "+ports+" (default: loopback and private ranges)")
}

// openInput opens a file, or standard input for "-".
func openInput(cmd *cobra.Command, name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	return os.Open(name)
}
