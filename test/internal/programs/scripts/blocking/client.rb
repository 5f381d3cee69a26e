# Clients that wait for their server, as in client.py.
require "io/nonblock"
require "net/http"

def blocking(host, port, path)
  Socket.tcp(host, port, connect_timeout: 600) do |socket|
    socket.nonblock = false
    next socket.gets.chomp if path == "/greeting"

    socket.write("GET #{path} HTTP/1.0\r\n\r\n")
    socket.read.split("\r\n\r\n").last
  end
end

%w[USR1 CHLD].each { |name| trap(name) {} }
$stdout.sync = true
$stderr.puts "ready listen=stdin"
http = nil
$stdin.each_line do |line|
  host, port, path = line.split
  puts ARGV[0] == "net-http" ? (http ||= Net::HTTP.start(host, port)).get(path).body : blocking(host, port.to_i, path)
rescue StandardError => e
  puts e.inspect
end
