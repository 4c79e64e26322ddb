// What the library needs under musl, and gets from glibc otherwise. It is here, and not in the
// library, because only the program's own C compiler knows which of the two it links.

#define _GNU_SOURCE
#include <link.h>
#include <pthread.h>
#include <stdint.h>

#if !defined(__GLIBC__) && (defined(__x86_64__) || defined(__aarch64__))

// The library runs on the stacks of Go's threads. musl makes those 128 KiB, and the library is
// tested with Rust's 2 MiB. This runs before Go starts a thread.
__attribute__((constructor)) static void enlarge_thread_stacks(void) {
    const size_t wanted = 2 << 20;
    pthread_attr_t defaults;
    size_t size;
    if (pthread_attr_init(&defaults) != 0) {
        return;
    }
    if (pthread_attr_getstacksize(&defaults, &size) == 0 && size < wanted &&
        pthread_attr_setstacksize(&defaults, wanted) == 0) {
        pthread_setattr_default_np(&defaults);
    }
    pthread_attr_destroy(&defaults);
}

// The start of glibc's struct dl_find_object on these two architectures.
struct found_object {
    unsigned long long flags;
    uintptr_t start, end;
    void *link_map;
    uintptr_t unwind_table;
};

struct search {
    uintptr_t address;
    struct found_object *found;
};

static int take_if_it_holds_the_address(struct dl_phdr_info *object, size_t size, void *context) {
    (void)size;
    struct search *search = context;
    struct found_object found = {.start = UINTPTR_MAX};
    for (int i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr, end = start + segment->p_memsz;
        if (segment->p_type == PT_GNU_EH_FRAME) {
            found.unwind_table = start;
        } else if (segment->p_type == PT_LOAD) {
            found.start = start < found.start ? start : found.start;
            found.end = end > found.end ? end : found.end;
        }
    }
    if (search->address < found.start || search->address >= found.end) {
        return 0;
    }
    *search->found = found;
    return 1;
}

// A Rust panic unwinds with the C compiler's unwinder. Where musl-gcc wraps a compiler that was
// built for glibc, as on Debian, the unwinder calls this function of glibc's.
__attribute__((weak, visibility("hidden"))) int _dl_find_object(void *address, struct found_object *found) {
    struct search search = {(uintptr_t)address, found};
    return dl_iterate_phdr(take_if_it_holds_the_address, &search) ? 0 : -1;
}

// That unwinder also calls these through weak references, which a static link would leave null.
__attribute__((used)) static void (*const unwinder_needs[])(void) = {
    (void (*)(void))pthread_once,
    (void (*)(void))pthread_mutex_lock,
    (void (*)(void))pthread_mutex_unlock,
};

#endif
