// Clients that wait for their server, as in scripts/blocking/client.py. One blocks throughout, one only once
// it has connected, and one only once it has written.
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void handle(int number)
{
	(void)number;
}

static const char *call(int fd, const char *style, const char *host, int port, const char *path)
{
	static char reply[4096];
	struct sockaddr_in to = { .sin_family = AF_INET, .sin_port = htons(port) };
	size_t len = 0;

	inet_pton(AF_INET, host, &to.sin_addr);
	fcntl(fd, F_SETFL, strcmp(style, "throughout") ? O_NONBLOCK : 0);
	if (connect(fd, (struct sockaddr *)&to, sizeof(to)) && errno != EINPROGRESS)
		return strerror(errno);
	poll(&(struct pollfd){ .fd = fd, .events = POLLOUT }, 1, -1);
	if (!strcmp(style, "once-connected"))
		fcntl(fd, F_SETFL, 0);
	if (strcmp(path, "/greeting"))
		dprintf(fd, "GET %s HTTP/1.0\r\n\r\n", path);
	fcntl(fd, F_SETFL, 0);
	for (ssize_t n; (n = read(fd, reply + len, sizeof(reply) - 1 - len)); len += n) {
		if (n < 0)
			return strerror(errno);
	}
	reply[len] = 0;

	char *body = strstr(reply, "\r\n\r\n");

	return strtok(body ? body : reply, "\r\n") ?: "";
}

int main(int argc, char **argv)
{
	char host[64], path[64];
	int port;

	signal(SIGUSR1, handle);
	signal(SIGCHLD, handle);
	fputs("ready listen=stdin\n", stderr);
	while (argc == 2 && scanf("%63s %d %63s", host, &port, path) == 3) {
		int fd = socket(AF_INET, SOCK_STREAM, 0);

		puts(call(fd, argv[1], host, port, path));
		fflush(stdout);
		close(fd);
	}
	return 0;
}
