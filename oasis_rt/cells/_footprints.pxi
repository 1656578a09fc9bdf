# All footprints, and which of them overlap.

cdef enum:
    SHELF = LANES * LANES  # floats; what fits lies side by side in memory, in the order of the slots
    SHELVED_LINKS = 8
    AHEAD = 6  # footprints
    CACHED_BINS = 100_000  # an image of so many is still in a core's own cache after a pass


cdef struct Place:  # of a source on the grid
    float row, column
    float mass  # its summed weights


cdef struct Rank:
    int top, left  # of the box
    int slot


@cython.no_gc_clear  # `__dealloc__` reads the slots
cdef class Footprints:
    """A fixed number of slots for footprints, on a grid whose width is a multiple of 8."""

    cdef readonly int height, width, capacity
    cdef readonly object is_cell
    cdef unsigned char* _is_cell
    cdef Place* _places
    cdef Rank* order  # the slots in use, from the top down, as an image lies in memory
    cdef int n_used, tallest  # the latter of all boxes so far
    cdef Footprint* slots
    cdef float* whitened_shelves
    cdef float* weight_shelves
    cdef Link* link_shelves
    cdef int n_slots  # one past the highest slot ever used
    cdef unsigned int n_views
    cdef bint outgrows_cache  # an image does
    cdef list memory, lights  # keep alive what is pointed to

    def __init__(self, shape, int capacity):
        self.height, self.width = shape
        self.outgrows_cache = self.height * self.width > CACHED_BINS
        if self.width % LANES:
            raise ValueError(f"the grid's width must be a multiple of {LANES}, not {self.width}")
        self.capacity, self.is_cell, self.lights = capacity, np.zeros(capacity, bool), [None] * capacity
        self.memory = planes(3, (capacity, SHELF)) + planes(1, (capacity, sizeof(Place)), np.uint8)
        for size in sizeof(Rank), sizeof(Footprint):
            self.memory += planes(1, (capacity + AHEAD, size), np.uint8)
        self.whitened_shelves, self.weight_shelves = start_of(self.memory[0]), start_of(self.memory[1])
        self.link_shelves, self._places = <Link*>data_of(self.memory[2]), <Place*>data_of(self.memory[3])
        self.order, self.slots = <Rank*>data_of(self.memory[4]), <Footprint*>data_of(self.memory[5])
        self._is_cell = <unsigned char*>data_of(self.is_cell)

    def __dealloc__(self):
        for slot in range(self.n_slots):
            free_memory(&self.slots[slot])

    def put(self, int slot, weights, light, int top, int left, centre=(0, 0)):
        cdef Footprint* f = &self.slots[slot]
        cdef Box window = Box(top, left, weights.shape[0], weights.shape[1])
        cdef float* values = start_of(weights)
        cdef Box support = bounding_box(values, window.height, window.width)
        cdef int y, x, other
        cdef float mass = 0
        self.clear(slot)
        self.n_slots = max(self.n_slots, slot + 1)
        support.top, support.left = support.top + top, support.left + left
        f.support, f.light, f.window, self.lights[slot] = support, start_of(light), window, light
        self.make_room(slot)
        for y in range(support.top, support.top + support.height):
            for x in range(support.left, support.left + support.width):
                f.weights[(y - f.box.top) * f.box.width + x - f.box.left] = values[
                    (y - top) * window.width + x - left
                ]
                mass += values[(y - top) * window.width + x - left]
        self._places[slot] = Place(centre[0], centre[1], mass)
        for other in self.touching(support.top, support.left, support.height, support.width):
            link(f, other)
            link(&self.slots[other], slot)
        self.enter(slot)

    cdef void enter(self, int slot) noexcept:
        cdef Box box = self.slots[slot].box
        cdef int k = self.count_above(box.top + 1)
        memmove(self.order + k + 1, self.order + k, (self.n_used - k) * sizeof(Rank))
        self.order[k] = Rank(box.top, box.left, slot)
        self.n_used, self.tallest = self.n_used + 1, max(self.tallest, box.height)

    cdef void leave(self, int slot) noexcept:
        cdef int k = self.count_above(self.slots[slot].box.top)
        while self.order[k].slot != slot:
            k += 1
        self.n_used -= 1
        memmove(self.order + k, self.order + k + 1, (self.n_used - k) * sizeof(Rank))

    cdef int count_above(self, int row) noexcept nogil:
        """Where in `order` the boxes that start on this row or below begin."""
        cdef int low = 0, high = self.n_used, middle
        while low < high:
            middle = (low + high) // 2
            if self.order[middle].top < row:
                low = middle + 1
            else:
                high = middle
        return low

    cdef inline void prefetch(self, Rank rank, float* image) noexcept nogil:
        """Neither the footprints nor their columns come in the order in which they lie in memory."""
        cdef int y
        prefetch(&self.slots[rank.slot])
        prefetch_bytes(self.whitened_shelves + rank.slot * SHELF, SHELF * sizeof(float))
        if self.outgrows_cache:
            for y in range(rank.top, rank.top + min(<int>LANES, self.height)):
                prefetch(image + y * self.width + rank.left)
                prefetch(image + y * self.width + rank.left + LANES - 1)

    cdef void project_rows(self, Part rows, unsigned char* stirred, float* image, float* out) noexcept nogil:
        """Those that start in these rows, and reach one that is `stirred`. `out` is in their order."""
        cdef Run own = self.starting_in(rows)
        cdef Footprint* f
        cdef int k
        for k in range(own.first, own.stop):
            f = &self.slots[self.order[k].slot]
            if not stirred or stirred[f.box.top] or memchr(stirred + f.box.top, True, f.box.height):
                self.prefetch(self.order[k + AHEAD], image)
                out[k] = project(f, image, self.width)

    cdef void paint_rows(self, Part rows, float* amounts, float* image) noexcept nogil:
        """Those that start in these rows and end in them. `amounts` is in their order."""
        cdef Run own = self.starting_in(rows)
        cdef Footprint* f
        cdef int k
        for k in range(own.first, own.stop):
            if amounts[k]:
                f = &self.slots[self.order[k].slot]
                self.prefetch(self.order[k + AHEAD], image)
                if f.box.top + f.box.height <= rows.stop:
                    paint(f, image, self.width, amounts[k])

    cdef void paint_across(self, int row, float* amounts, float* image) noexcept nogil:
        """Those that parts which meet at this row have left."""
        cdef Footprint* f
        cdef int k
        for k in range(self.count_above(row - self.tallest), self.count_above(row)):
            f = &self.slots[self.order[k].slot]
            if amounts[k] and f.box.top + f.box.height > row:
                paint(f, image, self.width, amounts[k])

    cdef inline Run starting_in(self, Part rows) noexcept nogil:
        return Run(self.count_above(rows.first), self.count_above(rows.stop))

    cdef make_room(self, int slot):
        cdef Footprint* f = &self.slots[slot]
        cdef int height = min(max(f.support.height, <int>LANES), self.height), width = padded(f.support.width)
        f.box.top, f.box.height = min(f.support.top, self.height - height), height
        f.box.left, f.box.width = min(f.support.left, self.width - width), width
        f.links = self.link_shelves + slot * SHELVED_LINKS
        if height * width > SHELF:
            f.whitened = f.memory = <float*>checked(PyMem_RawCalloc(2 * height * width, sizeof(float)))
            f.weights = f.whitened + height * width
        else:
            f.whitened, f.weights = self.whitened_shelves + slot * SHELF, self.weight_shelves + slot * SHELF
            memset(f.whitened, 0, SHELF * sizeof(float))
            memset(f.weights, 0, SHELF * sizeof(float))

    cpdef clear(self, int slot):
        cdef Footprint* f = &self.slots[slot]
        cdef int i
        if f.box.height:
            self.leave(slot)
        for i in range(f.n_links):
            unlink_from(&self.slots[f.links[i].slot], slot)
        free_memory(f)
        memset(f, 0, sizeof(Footprint))
        self.lights[slot] = None

    cpdef list touching(self, int top, int left, int height, int width):
        cdef Box box = Box(top, left, height, width)
        cdef list found = []
        cdef int k
        for k in range(self.count_above(top - self.tallest), self.count_above(top + height)):
            if touch(box, self.slots[self.order[k].slot].support):
                found.append(self.order[k].slot)
        found.sort()
        return found

    def beside(self, int slot):
        cdef Box own = self.slots[slot].support
        cdef list near = self.touching(own.top - 1, own.left - 1, own.height + 2, own.width + 2)
        near.remove(slot)
        return near

    cdef void see(self, View view, Crew crew) noexcept nogil:
        """Whiten those that are new or partly missing, and the others in turn."""
        cdef int slot = self.n_views % view.patience if view.patience else self.n_slots
        while slot < self.n_slots:
            self.slots[slot].is_current = False
            slot += view.patience
        crew.share(<Task>Footprints.see_rows, <void*>self, &view, self.height)
        self.n_views += view.patience > 0
        for slot in range(self.n_slots):
            if self.slots[slot].has_changed:
                self.measure_links(slot)

    cdef void see_rows(self, View* view, Part rows) noexcept nogil:
        cdef Box core = whole_core(view.whole, self.height, self.width)
        cdef Run own = self.starting_in(rows)
        cdef Footprint* f
        cdef bint whole
        cdef int k
        for k in range(own.first, own.stop):
            prefetch(&self.slots[self.order[k + AHEAD].slot].support)
            f = &self.slots[self.order[k].slot]
            whole = contains(core, f.support) or is_whole(f, view.whole)
            if not (whole and f.is_current):
                whiten(f, view.signal, view.precision, self.width)
                f.is_current, f.has_changed = whole, True

    cdef void measure_links(self, int slot) noexcept nogil:
        cdef Footprint* f = &self.slots[slot]
        cdef Footprint* other
        cdef int i
        for i in range(f.n_links):
            other = &self.slots[f.links[i].slot]
            if not other.has_changed:  # or else it will do this itself
                f.links[i].product = other.links[find_link(other, slot)].product = inner_product(f, other)
        f.has_changed = False


cdef void* checked(void* memory) except NULL:
    if not memory:
        raise MemoryError("there is no room for another footprint")
    return memory


cdef void free_memory(Footprint* f) noexcept:
    PyMem_RawFree(f.memory)
    PyMem_RawFree(f.more_links)


cdef inline int find_link(Footprint* f, int slot) noexcept nogil:
    """Where the link to `slot` is, or belongs."""
    cdef int i = 0
    while i < f.n_links and f.links[i].slot < slot:
        i += 1
    return i


cdef inline float linked_product(Footprint* f, int slot) noexcept nogil:
    cdef int at = find_link(f, slot)
    return f.links[at].product if at < f.n_links and f.links[at].slot == slot else 0


cdef link(Footprint* f, int slot):
    cdef int i, at = find_link(f, slot)
    cdef Link* links
    if f.n_links >= SHELVED_LINKS:
        links = <Link*>checked(PyMem_RawCalloc(f.n_links + 1, sizeof(Link)))
        memcpy(links, f.links, f.n_links * sizeof(Link))
        PyMem_RawFree(f.more_links)
        f.links = f.more_links = links
    for i in range(f.n_links, at, -1):
        f.links[i] = f.links[i - 1]
    f.links[at] = Link(slot, 0)
    f.n_links += 1


cdef void unlink_from(Footprint* f, int slot) noexcept nogil:
    cdef int i
    for i in range(find_link(f, slot), f.n_links - 1):
        f.links[i] = f.links[i + 1]
    f.n_links -= 1
