/* A G/G/c queue as a cmd: kernel. It reads the document of `worldviews export` and writes a trace.
 *
 *     cc -O2 -o ggc ggc.c
 *     worldviews compare multi-server --kernels event,cmd:./ggc
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { OUT_OF_DRAWS = 75, UNSUPPORTED = 77 };

static void quit(int status, const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(status);
}

/* Just enough JSON: a value is a pointer to its first character. */

static char *token(char *at) { return at + strspn(at, " \t\r\n,:"); }

static char *after(char *at) {
    if (*at == '"') {
        for (at++; *at != '"'; at++) at += *at == '\\';
    } else if (*at == '{' || *at == '[') {
        for (at = token(at + 1); *at != '}' && *at != ']';) at = after(at);
    } else {
        return token(at + strcspn(at, " \t\r\n,]}"));
    }
    return token(at + 1);
}

static char *first(char *container) { return token(container + 1); }

static int is(const char *at, const char *word) {
    size_t length = strlen(word);
    return *at == '"' && !strncmp(at + 1, word, length) && at[length + 1] == '"';
}

static char *member(char *object, const char *key) {
    for (char *at = first(object); *at != '}'; at = after(after(at)))
        if (is(at, key)) return after(at);
    quit(UNSUPPORTED, "a key is missing, or a name needs quotes");
    return NULL;
}

static char *name(char *at) {
    size_t length = strcspn(at + 1, "\"");
    return memcpy(calloc(length + 1, 1), at + 1, length);
}

typedef struct { char *next; int ends_in_never; } Stream;

static Stream stream(char *document, const char *table, const char *owner, const char *key) {
    char path[1024];
    snprintf(path, sizeof path, "%s.%s.%s", table, owner, key);
    char *found = member(member(document, "streams"), path);
    return (Stream){first(member(found, "values")), is(member(found, "then"), "never")};
}

static double draw(Stream *from) {
    if (*from->next == ']') {
        if (from->ends_in_never) return INFINITY;
        quit(OUT_OF_DRAWS, "a stream is empty");
    }
    double value = strtod(from->next, &from->next);
    from->next = token(from->next);
    return value;
}

static char *read_all(void) {
    size_t size = 0, room = 1 << 16;
    char *text = malloc(room);
    while ((size += fread(text + size, 1, room - size, stdin)) == room) text = realloc(text, room *= 2);
    text[size] = 0;
    return text;
}

/* The queue. It counts in ticks, and writes the model's own time. */

static char *source, *station;
static double now, numerator, denominator;

static void record(const char *event, long server, long job) {
    printf("%.17g,%s,\"%s\",", now * numerator / denominator, event, station);
    if (server) printf("%ld", server);
    printf(",\"%s\",%ld\n", source, job);
}

int main(void) {
    char *document = read_all(), *order = member(document, "order"), *tick = member(document, "tick");
    if (atoi(member(document, "export_format")) != 1) quit(1, "this program reads format 1");
    for (char *at = first(member(document, "features")); *at != ']'; at = after(at))
        if (!is(at, "multi_server") && !is(at, "resolution")) quit(UNSUPPORTED, "only a plain G/G/c queue");
    source = name(first(member(order, "sources")));
    station = name(first(member(order, "stations")));
    numerator = atof(member(tick, "numerator"));
    denominator = atof(member(tick, "denominator"));
    double until = atof(member(document, "until"));
    long servers = atol(member(member(member(member(document, "model"), "stations"), station), "servers"));
    Stream gaps = stream(document, "sources", source, "interarrival");
    Stream work = stream(document, "stations", station, "service");

    long arrived = 0, started = 0, *job = calloc(servers + 1, sizeof *job);
    double arrival = draw(&gaps), *due = calloc(servers + 1, sizeof *due);
    puts("time,event,station,server,source,job");
    while (now <= until) { /* one step a turn: a finish, else an arrival, else a start */
        long earliest = 0, idle = 0;
        for (long server = servers; server > 0; server--) {
            if (!job[server]) idle = server;
            else if (!earliest || due[server] <= due[earliest]) earliest = server;
        }
        if (earliest && due[earliest] == now) {
            record("finish", earliest, job[earliest]);
            record("exit", 0, job[earliest]);
            job[earliest] = 0;
        } else if (arrival == now) {
            record("arrive", 0, ++arrived);
            arrival = now + draw(&gaps);
        } else if (idle && started < arrived) {
            job[idle] = ++started;
            due[idle] = now + draw(&work); /* in order of arrival, this is the draw of its joining */
            record("start", idle, job[idle]);
        } else {
            now = earliest && due[earliest] < arrival ? due[earliest] : arrival;
        }
    }
    return 0;
}
