package main

import (
	"crypto/tls"
	"errors"
	"strings"

	"github.com/spf13/cobra"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
)

// etcdFlags say how to reach etcd.
type etcdFlags struct {
	endpoints []string
	tls       tlsFlags
	user      string
	password  *secretFlag
}

func addEtcdFlags(cmd *cobra.Command) *etcdFlags {
	f := &etcdFlags{tls: tlsFlags{name: "etcd"}}
	flags := cmd.Flags()
	flags.StringSliceVar(&f.endpoints, "etcd", []string{"http://127.0.0.1:2379"}, "etcd's `URLS`, separated by commas")
	flags.StringVar(&f.tls.ca, "etcd-ca", "", "`FILE` with the certificate that signed etcd's")
	flags.StringVar(&f.tls.cert, "etcd-cert", "", "`FILE` with a client certificate for etcd")
	flags.StringVar(&f.tls.key, "etcd-key", "", "`FILE` with that certificate's key")
	flags.StringVar(&f.user, "etcd-user", "", "etcd user `NAME`")
	f.password = addSecretFlag(cmd, "etcd-password", "the etcd user's password")
	return f
}

// etcdAccess is how to reach etcd, with secrets that may change.
type etcdAccess struct {
	config      clientv3.Config // follows getTLS, but keeps the first password
	getPassword func() string
	getTLS      func() *tls.Config // nil without TLS flags
}

// giveTo lets a client reach etcd, and follow the secrets as they change.
func (a etcdAccess) giveTo(config *client.Config) {
	config.Endpoints = a.config.Endpoints
	config.Username = a.config.Username
	config.GetPassword = a.getPassword
	config.GetTLS = a.getTLS
}

// load reads the files that the flags name. Call it once the flags are parsed.
func (f *etcdFlags) load(files *secretFiles) (etcdAccess, error) {
	getTLS, tlsErr := f.tls.load(files)
	getPassword, passwordErr := f.password.load(files)
	if err := errors.Join(tlsErr, passwordErr); err != nil {
		return etcdAccess{}, err
	}

	config := clientv3.Config{Username: f.user, Password: getPassword()}
	for _, endpoint := range f.endpoints {
		config.Endpoints = append(config.Endpoints, strings.TrimSpace(endpoint))
	}
	return etcdAccess{config: registry.WithTLS(config, getTLS), getPassword: getPassword, getTLS: getTLS}, nil
}

// config is load for a command that reads its files only once.
func (f *etcdFlags) config() (clientv3.Config, error) {
	access, err := f.load(new(secretFiles))
	return access.config, err
}

// withRegistry adds the etcd flags to cmd, and makes it run body with the registry open.
// If cmd takes an app, it first warns of a name that looks wrong.
func withRegistry(cmd *cobra.Command, body func(r *registry.Registry, args []string) error) *cobra.Command {
	etcd := addEtcdFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		config, err := etcd.config()
		if err != nil {
			return err
		}
		r, err := registry.Open(config)
		if err != nil {
			return usageError{err}
		}
		defer r.Close()

		if takesApp(cmd) {
			warnOfUnknownApp(cmd, r, args[0])
		}
		return body(r, args)
	}
	return cmd
}
