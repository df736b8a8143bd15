/* Preloaded, this makes UDP behave as before Linux 4.18: the offload options are unknown, and a
 * control message for UDP is passed over without an error. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#define NEXT(name) ((typeof(&name))dlsym(RTLD_NEXT, #name))

static int is_unknown(int level, int option) {
    if (level != SOL_UDP || option < UDP_SEGMENT) return 0;
    errno = ENOPROTOOPT;
    return 1;
}

int getsockopt(int fd, int level, int option, void *value, socklen_t *len) {
    return is_unknown(level, option) ? -1 : NEXT(getsockopt)(fd, level, option, value, len);
}

int setsockopt(int fd, int level, int option, const void *value, socklen_t len) {
    return is_unknown(level, option) ? -1 : NEXT(setsockopt)(fd, level, option, value, len);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
    for (unsigned i = 0; i < count; i++) {
        struct msghdr *header = &messages[i].msg_hdr;
        for (struct cmsghdr *it = CMSG_FIRSTHDR(header); it; it = CMSG_NXTHDR(header, it))
            if (it->cmsg_level == SOL_UDP) it->cmsg_level = SOL_RAW;
    }
    return NEXT(sendmmsg)(fd, messages, count, flags);
}
