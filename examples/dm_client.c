/* A deformable-mirror client for lecao, from docs/protocol.md alone.
 *
 *     cc dm_client.c -lzmq -o dm_client
 *     ./dm_client tcp://127.0.0.1:5563 [COUNT]
 *
 * It prints each command. Put your mirror's driver in apply().
 * A little-endian machine is assumed.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

enum { VERSION = 1, COMMAND = 3, FLOAT32 = 3, VALID = 1, MOST_ACTUATORS = 4096, MOST_TEXT = 1024 };

struct header {
    char magic[4];
    uint16_t version;
    uint8_t kind, type;
    uint32_t stream, flags;
    uint64_t frame, frame_time_ns, sent_time_ns;
    uint16_t rows, columns, camera_rows, camera_columns;
    float misfit, compute_s;
    uint32_t sequence;
    uint16_t state, text_bytes;
};
_Static_assert(sizeof(struct header) == 64, "the header has no padding");

struct command {
    struct header header;
    float surface_m[MOST_ACTUATORS + MOST_TEXT / 4];
};

static int is_usable(const struct command *message, int size) {
    const struct header *header = &message->header;
    if (size < (int)sizeof *header || size > (int)sizeof *message) return 0;
    if (memcmp(header->magic, "LCAO", 4) || header->version != VERSION) return 0;
    if (header->kind != COMMAND || header->type != FLOAT32 || header->rows != 1 || !(header->flags & VALID)) return 0;
    if (size != (int)sizeof *header + 4 * header->columns + header->text_bytes) return 0;
    for (int actuator = 0; actuator < header->columns; actuator++)
        if (!isfinite(message->surface_m[actuator])) return 0;
    return 1;
}

static void apply(const struct header *header, const float *surface_m) {
    printf("%llu %u %u", (unsigned long long)header->frame, header->sequence, header->state);
    for (int actuator = 0; actuator < header->columns; actuator++) printf(" %.9g", surface_m[actuator]);
    printf("\n");
    fflush(stdout);
}

int main(int argc, char **argv) {
    if (argc < 2) {
        fprintf(stderr, "usage: %s ENDPOINT [COUNT]\n", argv[0]);
        return 2;
    }
    long left = argc > 2 ? atol(argv[2]) : -1;
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_SUB);
    int newest_only = 1;
    zmq_setsockopt(socket, ZMQ_CONFLATE, &newest_only, sizeof newest_only);
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "", 0);
    if (zmq_connect(socket, argv[1])) {
        fprintf(stderr, "cannot connect to %s: %s\n", argv[1], zmq_strerror(zmq_errno()));
        return 2;
    }
    static struct command message;
    for (int size; left && (size = zmq_recv(socket, &message, sizeof message, 0)) >= 0;) {
        if (!is_usable(&message, size)) continue;
        apply(&message.header, message.surface_m);
        if (left > 0) left--;
    }
    zmq_close(socket);
    zmq_ctx_term(context);
    return 0;
}
