<?php
// Clients that wait for their server, as in client.py.

function sockets(string $host, int $port, string $path): string
{
    $socket = socket_create(AF_INET, SOCK_STREAM, SOL_TCP);
    socket_connect($socket, $host, $port);
    if ($path !== "/greeting") {
        socket_write($socket, "GET $path HTTP/1.0\r\n\r\n");
    }
    for ($all = ""; ($part = socket_read($socket, 4096)) !== ""; $all .= $part) {
        if ($part === false) {
            return socket_strerror(socket_last_error($socket));
        }
    }
    return trim(array_slice(explode("\r\n\r\n", $all), -1)[0]);
}

function streams(string $host, int $port, string $path): string
{
    return trim($path === "/greeting" ? fgets(fsockopen($host, $port)) : file_get_contents("http://$host:$port$path"));
}

function curl(string $host, int $port, string $path): string
{
    static $handle = null;
    $handle ??= curl_init();
    curl_setopt_array($handle, [CURLOPT_URL => "http://$host:$port$path", CURLOPT_RETURNTRANSFER => true]);
    return curl_exec($handle) ?: curl_error($handle);
}

foreach ([SIGUSR1, SIGCHLD] as $number) {
    pcntl_signal($number, fn () => null);
}
fwrite(STDERR, "ready listen=stdin\n");
while (($line = fgets(STDIN)) !== false) {
    [$host, $port, $path] = explode(" ", trim($line));
    echo $argv[1]($host, (int) $port, $path), "\n";
}
