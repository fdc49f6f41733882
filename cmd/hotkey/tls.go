package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"

	"github.com/hotkey/hotkey/cmd/hotkey/internal/secret"
)

// tlsFlags are --NAME-ca, --NAME-cert and --NAME-key, for connections to a server.
type tlsFlags struct {
	name          string
	ca, cert, key string
}

// load returns a function that gives the settings for a new connection, or nil if no flag was given.
func (f tlsFlags) load(files *secretFiles) (func() *tls.Config, error) {
	if f.ca == "" && f.cert == "" && f.key == "" {
		return nil, nil
	}
	file := func(suffix, path string) secret.File {
		return secret.File{Flag: "--" + f.name + suffix, Path: path}
	}
	advise := func(err error) error {
		return fmt.Errorf("%w; check --%[2]s-ca, --%[2]s-cert and --%[2]s-key", err, f.name)
	}

	getRoots := func() *x509.CertPool { return nil } // the system's
	if f.ca != "" {
		roots, err := secret.Authorities(file("-ca", f.ca))
		if err != nil {
			return nil, advise(err)
		}
		files.add(roots.Follow)
		getRoots = roots.Get
	}

	var getCertificate func(*tls.CertificateRequestInfo) (*tls.Certificate, error)
	if f.cert != "" || f.key != "" {
		pair, err := secret.KeyPair(file("-cert", f.cert), file("-key", f.key))
		if err != nil {
			return nil, advise(err)
		}
		files.add(pair.Follow)
		//nolint:unparam // Package tls sets the signature.
		getCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return pair.Get(), nil }
	}

	// New settings for each connection leave all verification to package tls.
	return func() *tls.Config {
		return &tls.Config{RootCAs: getRoots(), GetClientCertificate: getCertificate}
	}, nil
}

// loadServerTLS reads the files of --tls-cert and --tls-key. It returns nil if neither was given.
func loadServerTLS(cert, key string, files *secretFiles) (*tls.Config, error) {
	if cert == "" && key == "" {
		return nil, nil
	}
	pair, err := secret.KeyPair(secret.File{Flag: "--tls-cert", Path: cert}, secret.File{Flag: "--tls-key", Path: key})
	if err != nil {
		return nil, err
	}
	files.add(pair.Follow)

	getCertificate := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return pair.Get(), nil }
	return &tls.Config{GetCertificate: getCertificate}, nil
}
