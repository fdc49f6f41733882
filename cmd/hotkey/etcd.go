package main

import (
	"crypto/tls"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/registry"
)

// etcdFlags say how to reach etcd.
type etcdFlags struct {
	endpoints []string
	tls       transport.TLSInfo
	user      string
	password  *secretFlag
}

func addEtcdFlags(cmd *cobra.Command) *etcdFlags {
	f := new(etcdFlags)
	flags := cmd.Flags()
	flags.StringSliceVar(&f.endpoints, "etcd", []string{"http://127.0.0.1:2379"}, "etcd's `URLS`, separated by commas")
	flags.StringVar(&f.tls.TrustedCAFile, "etcd-ca", "", "`FILE` with the certificate that signed etcd's")
	flags.StringVar(&f.tls.CertFile, "etcd-cert", "", "`FILE` with a client certificate for etcd")
	flags.StringVar(&f.tls.KeyFile, "etcd-key", "", "`FILE` with that certificate's key")
	flags.StringVar(&f.user, "etcd-user", "", "etcd user `NAME`")
	f.password = addSecretFlag(cmd, "etcd-password", "the etcd user's password")
	return f
}

// config reads the files that the flags name. Call it once the flags are parsed.
func (f *etcdFlags) config() (clientv3.Config, error) {
	config := clientv3.Config{Username: f.user}
	for _, endpoint := range f.endpoints {
		config.Endpoints = append(config.Endpoints, strings.TrimSpace(endpoint))
	}

	var err error
	config.TLS, err = clientTLS(f.tls, "etcd")
	if err != nil {
		return config, err
	}

	config.Password, err = f.password.read()
	return config, err
}

// clientTLS reads the files of the flags --NAME-ca, --NAME-cert and --NAME-key. It returns nil if none was given.
func clientTLS(files transport.TLSInfo, name string) (*tls.Config, error) {
	if files.TrustedCAFile == "" && files.CertFile == "" && files.KeyFile == "" {
		return nil, nil
	}
	config, err := files.ClientConfig()
	if err != nil {
		return nil, fmt.Errorf("%w; check --%[2]s-ca, --%[2]s-cert and --%[2]s-key", err, name)
	}
	return config, nil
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
