package testkit

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificate makes one certificate that is the authority, a server on 127.0.0.1 and a client.
// It returns its file, its key's file, and a pool that trusts it.
func Certificate(t testing.TB) (certFile, keyFile string, pool *x509.CertPool) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	private, err := x509.MarshalECPrivateKey(key)
	Must(t, err)

	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"test"}},
		NotAfter:              time.Now().Add(time.Hour),
		IPAddresses:           []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	Must(t, err)
	certificate, err := x509.ParseCertificate(encoded)
	Must(t, err)

	pool = x509.NewCertPool()
	pool.AddCert(certificate)
	return pemFile(t, "CERTIFICATE", encoded), pemFile(t, "EC PRIVATE KEY", private), pool
}

func pemFile(t testing.TB, kind string, content []byte) string {
	path := filepath.Join(t.TempDir(), "file.pem")
	Must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content}), 0o600))
	return path
}
