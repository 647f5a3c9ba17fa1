/*
 * pam_multiip: tells the multiip agent of a session, and waits until the user's
 * address is bound.
 *
 * It runs inside sshd, su and cron, so it starts no thread or process, touches
 * no signal, and waits a bounded time. It fails a login only when the agent
 * says so. The protocol is described in loginhook/protocol.go.
 *
 * Arguments: socket=PATH, timeout=SECONDS, quiet.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <pwd.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#include <security/pam_ext.h>
#include <security/pam_modules.h>
#include <security/pam_modutil.h>

#define EXPORT __attribute__((visibility("default")))

enum { MESSAGE_MAX = 4096, DEFAULT_TIMEOUT_MS = 5000, MAX_TIMEOUT_S = 600, CLOSE_TIMEOUT_MS = 500 };

struct options {
	const char *socket;
	long timeout_ms;
	bool quiet;
};

static const char *value_of(const char *text, const char *key)
{
	size_t n = strlen(key);
	return strncmp(text, key, n) == 0 ? text + n : NULL;
}

/* Reads "2", "0.5", "2s" or "500ms". strtod would depend on the locale. */
static long parse_timeout(const char *text)
{
	char *rest;
	long whole = strtol(text, &rest, 10), ms = 0;

	if (rest == text || whole < 0 || whole > MAX_TIMEOUT_S * 1000L)
		return -1;
	if (strcmp(rest, "ms") == 0)
		return whole;
	if (*rest == '.')
		for (long unit = 100; *++rest >= '0' && *rest <= '9'; unit /= 10)
			ms += (*rest - '0') * unit;
	return whole <= MAX_TIMEOUT_S && (*rest == '\0' || strcmp(rest, "s") == 0) ? whole * 1000 + ms : -1;
}

static struct options parse_options(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
	struct options o = { "/run/multiip/agent.sock", DEFAULT_TIMEOUT_MS, flags & PAM_SILENT };

	for (int i = 0; i < argc; i++) {
		const char *value;

		if ((value = value_of(argv[i], "socket=")))
			o.socket = value;
		else if ((value = value_of(argv[i], "timeout=")) && parse_timeout(value) > 0)
			o.timeout_ms = parse_timeout(value);
		else if (strcmp(argv[i], "quiet") == 0)
			o.quiet = true;
		else
			pam_syslog(pamh, LOG_ERR, "ignoring %s: the arguments are socket=PATH, timeout=SECONDS and quiet", argv[i]);
	}
	return o;
}

static long long now_ms(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000LL + t.tv_nsec / 1000000;
}

/* Returns a socket whose other end is root's, or -1. */
static int connect_agent(const char *path)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct ucred peer;
	socklen_t size = sizeof(peer);
	int fd, error = EPERM;

	if (strlen(path) >= sizeof(address.sun_path)) {
		errno = ENAMETOOLONG;
		return -1;
	}
	strcpy(address.sun_path, path);
	/* Without blocking, a stopped agent's full queue is an error, not a wait. */
	fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	if (fd < 0)
		return -1;
	if (connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0 ||
	    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0)
		error = errno;
	else if (peer.uid == 0)
		return fd;
	close(fd);
	errno = error;
	return -1;
}

/* Reads until the agent hangs up. The reply has room for MESSAGE_MAX bytes and a terminator. */
static bool read_reply(int fd, char *reply, long long deadline)
{
	size_t length = 0;

	for (;;) {
		struct pollfd readable = { .fd = fd, .events = POLLIN };
		long long left = deadline - now_ms();
		ssize_t n;

		if (left <= 0) {
			errno = ETIMEDOUT;
			return false;
		}
		if (poll(&readable, 1, (int)left) < 0 && errno != EINTR)
			return false;
		n = recv(fd, reply + length, MESSAGE_MAX - length, 0);
		if (n < 0 && errno != EAGAIN && errno != EINTR)
			return false;
		if (n > 0)
			length += (size_t)n;
		if (n == 0 || length == MESSAGE_MAX) {
			reply[length] = '\0';
			return true;
		}
	}
}

static bool ask(const struct options *o, const char *op, const struct passwd *user, char *reply)
{
	long long deadline = now_ms() + o->timeout_ms;
	char request[MESSAGE_MAX];
	int length, fd, error;
	bool answered;

	length = snprintf(request, sizeof(request), "multiip 1\nop %s\nuser %s\nuid %lu\ntimeout %ld\n\n", op,
			  user->pw_name, (unsigned long)user->pw_uid, o->timeout_ms);
	if (length < 0 || length >= MESSAGE_MAX || strpbrk(user->pw_name, "\r\n")) {
		errno = EINVAL;
		return false;
	}
	fd = connect_agent(o->socket);
	if (fd < 0)
		return false;
	answered = send(fd, request, (size_t)length, MSG_NOSIGNAL) == length && read_reply(fd, reply, deadline);
	error = errno;
	close(fd);
	errno = error;
	return answered;
}

/* Returns the session's user, or NULL for root, who never waits for the agent. */
static const struct passwd *session_user(pam_handle_t *pamh)
{
	const void *name = NULL;
	const struct passwd *user;

	if (pam_get_item(pamh, PAM_USER, &name) != PAM_SUCCESS || !name)
		return NULL;
	user = pam_modutil_getpwnam(pamh, name);
	return user && user->pw_uid != 0 ? user : NULL;
}

/* Carries the reply out, and reports whether it has a verdict. */
static bool obey(pam_handle_t *pamh, const struct options *o, char *reply, int *verdict)
{
	char *position;

	for (char *line = strtok_r(reply, "\n", &position); line; line = strtok_r(NULL, "\n", &position)) {
		const char *value;

		if ((value = value_of(line, "env ")) && value_of(value, "MULTIIP_")) {
			pam_putenv(pamh, value);
		} else if ((value = value_of(line, "say "))) {
			pam_syslog(pamh, LOG_NOTICE, "%s", value);
			if (!o->quiet)
				pam_info(pamh, "%s", value);
		} else if (strcmp(line, "ok") == 0 || strcmp(line, "deny") == 0) {
			*verdict = line[0] == 'o' ? PAM_SUCCESS : PAM_SESSION_ERR;
			return true;
		}
	}
	errno = EPROTO;
	return false;
}

/* su keeps its caller's environment, and with it the caller's addresses. */
static void blank(pam_handle_t *pamh, const char *name, const char *empty)
{
	if (getenv(name))
		pam_putenv(pamh, empty);
}

EXPORT int pam_sm_open_session(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
	struct options o = parse_options(pamh, flags, argc, argv);
	const struct passwd *user = session_user(pamh);
	char reply[MESSAGE_MAX + 1];
	int verdict = PAM_SUCCESS;

	blank(pamh, "MULTIIP_ADDRESS", "MULTIIP_ADDRESS=");
	blank(pamh, "MULTIIP_ADDRESS6", "MULTIIP_ADDRESS6=");
	if (user && !(ask(&o, "open", user, reply) && obey(pamh, &o, reply, &verdict))) {
		pam_syslog(pamh, LOG_ERR, "no answer from the agent at %s: %m", o.socket);
		if (!o.quiet)
			pam_info(pamh, "multiip: the agent does not answer, so you may have no network until it is back");
	}
	return verdict;
}

EXPORT int pam_sm_close_session(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
	struct options o = parse_options(pamh, flags, argc, argv);
	const struct passwd *user = session_user(pamh);
	char reply[MESSAGE_MAX + 1];

	/* The agent also sees the process end, so this is not worth a long wait. */
	if (o.timeout_ms > CLOSE_TIMEOUT_MS)
		o.timeout_ms = CLOSE_TIMEOUT_MS;
	if (user)
		ask(&o, "close", user, reply);
	return PAM_SUCCESS;
}
