package secret

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
)

// Line reads a password or a token.
func Line(file File) (*Value[string], error) {
	parse := func(texts []string) (string, error) {
		line := strings.TrimRight(texts[0], "\r\n")
		if strings.TrimSpace(line) == "" {
			return "", file.blame(errors.New("the file must hold one line of UTF-8 text, but is empty"))
		}
		if strings.ContainsAny(line, "\x00\n") {
			return "", file.blame(errors.New("the file must hold one line of UTF-8 text"))
		}
		return line, nil
	}
	v := &Value[string]{parse: parse}
	return v, v.load(file)
}

// KeyPair reads a certificate and its key. Neither changes until the other matches it.
func KeyPair(cert, key File) (*Value[*tls.Certificate], error) {
	if cert.Path == "" || key.Path == "" {
		return nil, fmt.Errorf("%s and %s go together; give both or neither", cert.Flag, key.Flag)
	}
	parse := func(texts []string) (*tls.Certificate, error) {
		pair, err := tls.X509KeyPair([]byte(texts[0]), []byte(texts[1]))
		if err != nil {
			return nil, fmt.Errorf("%s and %s are not a certificate and its key: %w", cert.Flag, key.Flag, err)
		}
		return &pair, nil
	}
	v := &Value[*tls.Certificate]{parse: parse, checkWhole: checkWholePEM}
	return v, v.load(cert, key)
}

// Authorities reads a bundle of certificates to trust.
func Authorities(file File) (*Value[*x509.CertPool], error) {
	parse := func(texts []string) (*x509.CertPool, error) {
		blocks, _ := decodePEM(texts[0])
		if len(blocks) == 0 {
			return nil, file.blame(errors.New("the file holds no whole certificate; give one in PEM form"))
		}

		pool := x509.NewCertPool()
		for _, block := range blocks {
			certificate, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return nil, file.blame(fmt.Errorf("%w; the file must hold only certificates", err))
			}
			pool.AddCert(certificate)
		}
		return pool, nil
	}
	v := &Value[*x509.CertPool]{parse: parse, checkWhole: checkWholePEM}
	return v, v.load(file)
}

// decodePEM returns the sound blocks, and the text after the last.
func decodePEM(text string) (blocks []*pem.Block, after string) {
	data := []byte(text)
	for {
		block, rest := pem.Decode(data)
		if block == nil {
			return blocks, string(data)
		}
		blocks = append(blocks, block)
		data = rest
	}
}

// checkWholePEM finds a block that begins and does not end. Package pem passes over
// such a block, which would silently lose an authority or a link of a chain.
func checkWholePEM(text string) error {
	const begin = "-----BEGIN "
	blocks, after := decodePEM(text)
	begun := strings.Count("\n"+text, "\n"+begin)

	lastLine := after[strings.LastIndex(after, "\n")+1:]
	cutInBegin := lastLine != "" && strings.HasPrefix(begin, lastLine)
	// A file that got its size before its content has zeros for what is missing.
	hasHole := strings.Contains(text, "\x00")
	if begun > len(blocks) || cutInBegin || hasHole {
		return errors.New("a PEM block is cut short or damaged; write the whole file")
	}
	return nil
}
