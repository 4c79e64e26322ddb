package network

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	stdnet "net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// That of httptest is an authority's, which rustls does not take from a server.
func selfSigned() tls.Certificate {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	fields := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []stdnet.IP{stdnet.IPv4(127, 0, 0, 1)},
	}
	fields.Subject.CommonName = "mirror"
	return tls.Certificate{Certificate: [][]byte{harness.Must(x509.CreateCertificate(rand.Reader, fields, fields, key.Public(), key))}, PrivateKey: key}
}

func TestAMirrorIsReadByHTTPSOnlyWithATrustedCertificate(t *testing.T) {
	net, certificate := harness.NewNetwork(t), selfSigned()
	serve := func(handler http.Handler) string {
		server := httptest.NewUnstartedServer(handler)
		server.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
		server.StartTLS()
		t.Cleanup(server.Close)
		return server.URL
	}
	source := &forgery{Network: net, database: filepath.Join(net.Dir, "source.db")}
	files := source.set("bank", []byte("alice"), "1", "2", "3").publish()
	secure, plain := serve(files), newMirror(net)
	plain.answer(files)
	downgrading := serve(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		http.Redirect(w, request, plain.url+request.URL.Path, http.StatusFound)
	}))

	copied := filepath.Join(net.Dir, "copy.db")
	refusal := func(url string) string {
		printed, err := net.Command(harness.Binary(t, "MEMIAVL"), "restore", url, copied).CombinedOutput()
		require.Error(t, err, "%s", printed)
		return string(printed)
	}
	t.Setenv("AWS_MAX_ATTEMPTS", "1")
	require.Contains(t, refusal(secure), "certificate")

	trusted := filepath.Join(net.Dir, "trusted.pem")
	harness.Check(os.WriteFile(trusted, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}), 0o600))
	t.Setenv("SSL_CERT_FILE", trusted)
	require.Contains(t, refusal(downgrading), "redirect")
	net.Memiavl("restore", secure, copied, "--version", "1")
	require.Equal(t, net.Memiavl("info", source.database).AppHash, net.Memiavl("pull", secure, copied).AppHash)
}
