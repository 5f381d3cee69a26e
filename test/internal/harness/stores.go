package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
)

const (
	// PostgresBin holds PostgreSQL's programs.
	PostgresBin = "/usr/lib/postgresql/15/bin/"
	// StorePassword is that of each Store.
	StorePassword = "s3cr3tm4rk"
)

// Store is a database server that belongs to the test. It has the user app and the database shop, and offers TLS.
type Store struct {
	*Process
	// Dir holds its files and its Unix socket.
	Dir string
	// URL has the password, and no options.
	URL string
	// TLSAddr is where Redis listens for TLS.
	TLSAddr string

	// check, if set, is a command that succeeds once it takes queries.
	check []string
}

// Store runs a shell script as nobody, in a directory that holds files and a certificate. $PORT is free.
func (p Place) Store(t *testing.T, script string, files map[string]string, env ...string) *Store {
	t.Helper()
	nobody, err := user.Lookup("nobody")
	Check(t, err)
	id, err := strconv.Atoi(nobody.Uid)
	Check(t, err)
	// That user cannot enter t.TempDir.
	dir, err := os.MkdirTemp("", "underspan-store-")
	Check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	Check(t, os.Chown(dir, id, id))

	identity, err := os.ReadFile(Certificate(t))
	Check(t, err)
	files["identity.pem"] = string(identity)
	for name, text := range files {
		Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		Check(t, os.Chown(filepath.Join(dir, name), id, id))
	}

	addr := p.FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	s := &Store{Dir: dir, Process: p.Start(t, Command{
		Args: []string{"/bin/sh", "-ec", script}, Env: append(env, "PORT="+port),
		Tweak: func(cmd *exec.Cmd) {
			cmd.Dir, cmd.SysProcAttr.Credential = dir, &syscall.Credential{Uid: uint32(id), Gid: uint32(id)}
		},
	})}
	s.Addr = addr
	return s
}

// Postgres starts PostgreSQL, and does not wait for it.
func (p Place) Postgres(t *testing.T) *Store {
	t.Helper()
	Tool(t, PostgresBin+"postgres")
	s := p.Store(t, `
		initdb -D data -U app --pwfile password --auth scram-sha-256 --no-sync --no-locale -E UTF8 >&2
		echo 'CREATE DATABASE shop' | postgres --single -F -D data postgres >&2
		echo 'CREATE TABLE items (name text); CREATE TABLE uniques (name text, backend int DEFAULT pg_backend_pid(), UNIQUE (name, backend) DEFERRABLE INITIALLY DEFERRED)' |
			postgres --single -F -D data shop >&2
		exec postgres -D data -F -h 127.0.0.1 -p $PORT -k $PWD -B 16MB -N 500 -c dynamic_shared_memory_type=mmap \
			-c log_min_messages=fatal -c ssl=on -c ssl_cert_file=$PWD/identity.pem -c ssl_key_file=$PWD/identity.pem`,
		map[string]string{"password": StorePassword}, "PATH="+PostgresBin+":/usr/bin:/bin")
	s.URL = fmt.Sprintf("postgres://app:%s@%s/shop", StorePassword, s.Addr)
	s.check = []string{PostgresBin + "pg_isready", "-h", "127.0.0.1", "-p", s.Port()}
	// Unlike SIGKILL, this ends the backends, which have sessions of their own, and frees the shared memory.
	t.Cleanup(func() {
		if !s.Ended() {
			s.Signal(t, syscall.SIGQUIT)
			s.Wait(t)
		}
	})
	return s
}

// MariaDB starts MariaDB, and does not wait for it.
func (p Place) MariaDB(t *testing.T) *Store {
	t.Helper()
	Tool(t, "/usr/sbin/mariadbd")
	s := p.Store(t, `
		small='--innodb=OFF --default-storage-engine=Aria --default-tmp-storage-engine=Aria --aria-pagecache-buffer-size=8M'
		mariadb-install-db --no-defaults --datadir=$PWD/data --skip-test-db --skip-name-resolve $small >&2
		exec /usr/sbin/mariadbd --no-defaults --datadir=$PWD/data $small --bind-address=127.0.0.1 --port=$PORT --skip-name-resolve \
			--socket=$PWD/socket --init-file=$PWD/init.sql --ssl-cert=$PWD/identity.pem --ssl-key=$PWD/identity.pem --max-allowed-packet=128M`,
		map[string]string{"init.sql": fmt.Sprintf(`
			CREATE DATABASE shop;
			CREATE TABLE shop.items (name text);
			CREATE USER app IDENTIFIED BY '%s';
			GRANT ALL ON shop.* TO app;
			CREATE DEFINER = app PROCEDURE shop.twice(word text) BEGIN SELECT word; SELECT word; END;
		`, StorePassword)})
	s.URL = fmt.Sprintf("mysql://app:%s@%s/shop", StorePassword, s.Addr)
	return s
}

// Redis starts Redis, and does not wait for it.
func (p Place) Redis(t *testing.T) *Store {
	t.Helper()
	Tool(t, "redis-server")
	tlsAddr := p.FreeAddr(t)
	_, tlsPort, _ := net.SplitHostPort(tlsAddr)
	s := p.Store(t, `
		exec redis-server --bind 127.0.0.1 --port $PORT --unixsocket $PWD/socket --save '' --requirepass `+StorePassword+` \
			--tls-port `+tlsPort+` --tls-cert-file identity.pem --tls-key-file identity.pem --tls-auth-clients no >&2`, map[string]string{})
	s.TLSAddr, s.URL = tlsAddr, fmt.Sprintf("redis://:%s@%s", StorePassword, s.Addr)
	return s
}

// Await waits until it takes queries.
func (s *Store) Await(t *testing.T) {
	t.Helper()
	s.Listening(t, s.Addr)
	if s.check != nil {
		Eventually(t, func() error { return exec.Command(s.check[0], s.check[1:]...).Run() })
	}
}
