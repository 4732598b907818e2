// Package helper is the Go side of the Python package, which starts this program as a child process.
//
// The child's standard input is a Unix socket, whose other end only the parent holds. Once the child is
// ready, it sends the path of its token file and a zero byte. To open a connection, the parent sends one
// byte with a socket attached. So the child listens on no address that another process could dial.
// It ends when the parent's end closes, which the kernel sees to however the parent dies.
package helper

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// Parent is the socket to the process that started this one. It is a net.Listener.
type Parent struct{ conn *net.UnixConn }

// OpenParent takes over a socket, which is usually standard input.
func OpenParent(file *os.File) (*Parent, error) {
	conn, err := net.FileConn(file)
	socket, ok := conn.(*net.UnixConn)
	if err != nil || !ok {
		return nil, errors.New("standard input is no Unix socket: only the Python package runs this command")
	}
	return &Parent{socket}, nil
}

// Ready tells the parent which token file is in use.
func (p *Parent) Ready(tokenPath string) error {
	_, err := io.WriteString(p.conn, tokenPath+"\x00")
	return err
}

// WhileAlive returns a context that ends when the parent's end closes. It is for a child that accepts no connections.
func (p *Parent) WhileAlive(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, p.conn) // an error too means that the parent has gone
	}()
	return ctx, cancel
}

// Accept returns the next socket that the parent sends, or io.EOF once the parent has gone.
func (p *Parent) Accept() (net.Conn, error) {
	const descriptorBytes = 4
	control := make([]byte, syscall.CmsgSpace(descriptorBytes))
	read, controlBytes, _, _, err := p.conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil || read == 0 {
		return nil, io.EOF
	}
	messages, err := syscall.ParseSocketControlMessage(control[:controlBytes])
	if err != nil || len(messages) != 1 {
		return nil, errors.New("a connection did not arrive: the limit on open files may be too low")
	}
	descriptors, err := syscall.ParseUnixRights(&messages[0])
	if err != nil || len(descriptors) != 1 {
		return nil, errors.New("the parent sent something other than one socket")
	}
	file := os.NewFile(uintptr(descriptors[0]), "connection")
	defer file.Close()
	return net.FileConn(file)
}

// Close ends Accept, and the context of WhileAlive.
func (p *Parent) Close() error { return p.conn.Close() }

// Addr returns the socket's address, which has no name.
func (p *Parent) Addr() net.Addr { return p.conn.LocalAddr() }
