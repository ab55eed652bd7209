// Calls a library's functions for check_foreign.py, where no Python runs: `replay LIBRARY`.
// A request is a function's name, blocks of memory, the pointers among them, and the arguments; all numbers have
// 64 bits. The answer is the function's result and the blocks as it left them.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#if defined(_WIN32)
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#define dlopen(path, flags) LoadLibraryA(path)
#define dlsym GetProcAddress
#else
#include <dlfcn.h>
#endif

enum { MOST = 256, ARGUMENTS = 8 };
typedef int64_t Word;
typedef int (*Function)(Word, Word, Word, Word, Word, Word, Word, Word);

static char* blocks[MOST];

static void receive(void* to, size_t bytes) {
  if (bytes && !fread(to, bytes, 1, stdin)) exit(0);
}

static Word number(void) {
  Word value;
  receive(&value, sizeof value);
  return value;
}

// A block and an offset in it, or -1 and a plain value.
static Word place(void) {
  const Word block = number(), offset = number();
  return block < 0 ? offset : (Word)(blocks[block] + offset);
}

int main(int count, char** given) {
#if defined(_WIN32)
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
#endif
  void* library = count == 2 ? dlopen(given[1], RTLD_NOW) : NULL;
  if (!library) return fputs("cannot load the library\n", stderr), 1;
  for (;;) {
    char name[64];
    Word sizes[MOST], *fields[MOST], originals[MOST], a[ARGUMENTS];
    receive(name, sizeof name);
    const Word block_count = number(), pointer_count = number();
    for (int i = 0; i < block_count; ++i) sizes[i] = number(), receive(blocks[i] = malloc(sizes[i] + 1), sizes[i]);
    for (int i = 0; i < pointer_count; ++i) fields[i] = (Word*)place(), originals[i] = *fields[i], *fields[i] = place();
    for (int i = 0; i < ARGUMENTS; ++i) a[i] = place();
    const Word result = ((Function)dlsym(library, name))(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7]);
    for (int i = pointer_count - 1; i >= 0; --i) *fields[i] = *fields[i] ? originals[i] : 0;
    fwrite(&result, sizeof result, 1, stdout);
    for (int i = 0; i < block_count; ++i) fwrite(blocks[i], sizes[i], 1, stdout), free(blocks[i]);
    fflush(stdout);
  }
}
