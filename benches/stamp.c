/* The trivial command: writes the time at which it started, in microseconds, to the file it is given.
 * A second argument makes it sleep for so many milliseconds first. */

#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

int main(int count, char **words) {
    struct timeval now;
    gettimeofday(&now, NULL);
    int millis = count == 3 ? atoi(words[2]) : 0;
    if (millis > 0 && usleep(millis * 1000) != 0) {
        return 1;
    }
    FILE *file = count >= 2 ? fopen(words[1], "w") : NULL;
    if (!file) {
        return 1;
    }
    fprintf(file, "%lld", now.tv_sec * 1000000LL + now.tv_usec);
    return fclose(file) != 0;
}
