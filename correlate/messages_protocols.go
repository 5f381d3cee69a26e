package correlate

import (
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/protocol/fastcgi"
	"github.com/underspan/underspan/correlate/internal/protocol/kafka"
	"github.com/underspan/underspan/correlate/internal/protocol/mysql"
	"github.com/underspan/underspan/correlate/internal/protocol/postgres"
	"github.com/underspan/underspan/correlate/internal/protocol/redis"
	"github.com/underspan/underspan/correlate/internal/protocol/thrift"
)

// messageProtocols makes a decoder for each framer, by the number in its REGISTER_FRAMER line.
var messageProtocols = [256]func(dialog.Conn) dialog.Decoder{
	1: redis.New,
	2: fastcgi.New,
	3: postgres.New,
	4: mysql.New,
	5: kafka.New,
	6: thrift.New,
}
