# The knots of a smooth field, and the sparse system that moves them.
#
# A field that was free on every frame would share in the light and the noise of every cell. So its
# change since the last frame is held taut, like a membrane, which yields where the data clearly ask for it.

cdef float STIFFNESS = 0.5  # over the weight of the bins under a typical knot
cdef float CHANCE_SLOPE = 1  # a squared slope, times that weight, that noise alone seldom exceeds
cdef float YIELD = 2  # how fast the tension falls beyond that
cdef float OVERLAP = 0.18  # share of a spline that lies under each neighbour; the true 0.22 could overshoot

cdef enum:
    SOLVER_STEPS = 6
    SWAY = 2  # rows of knots on either side that a step can unsettle

cdef enum:  # planes, each with a border of zeros
    VALUE, LAST, RECENT  # the knots: now, before this frame, and on average
    CHANGE, STEP  # their change in this frame, and in this step
    WEIGHT, PULL  # the sums, under each spline, of the bins' weights and weighted residuals
    RIGHT, DOWN  # the tension between neighbours
    INSIDE, ROOT, SCALE, DIRECTION, IMAGE, SPARE, N_PLANES  # for the solver


cdef inline void mix_neighbours(int n, Row out, Row values, int gap) noexcept nogil:
    cdef int i
    cdef float side = OVERLAP, middle = 1 - 2 * side
    for i in range(n):
        out[i] = middle * values[i] + side * (values[i - gap] + values[i + gap])


cdef inline void add_tension(int n, int gap, Row out, Row values, Row right, Row down,
                             float sign) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += sign * (
            (right[i] * (values[i] - values[i + 1]) + right[i - 1] * (values[i] - values[i - 1]))
            + (down[i] * (values[i] - values[i + gap]) + down[i - gap] * (values[i] - values[i - gap]))
        )


cdef inline void multiply_by(int n, Row out, Row factors) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] *= factors[i]


cdef class Membrane:
    cdef int n_down, n_across, stride, n
    cdef list memory
    cdef float* planes[N_PLANES]
    cdef float[::1] moves  # for each row of knots: the largest size of its last step
    cdef unsigned char[::1] is_free  # the same: whether it takes part in the next

    def __init__(self, int n_down, int n_across):
        self.n_down, self.n_across, self.stride = n_down, n_across, padded(n_across + 1)
        self.n = n_down * self.stride
        self.memory = planes(N_PLANES, (n_down + 2, self.stride))
        self.memory[INSIDE][1:n_down + 1, :n_across] = 1
        self.moves, self.is_free = np.zeros(n_down, np.float32), np.ones(n_down, np.uint8)
        for plane in range(N_PLANES):
            self.planes[plane] = start_of(self.memory[plane]) + self.stride

    cdef inline float* row(self, int plane, int i) noexcept nogil:
        return self.planes[plane] + i * self.stride

    cdef void clear(self, int plane) noexcept nogil:
        memset(self.planes[plane], 0, self.n * sizeof(float))

    cdef void begin(self) noexcept nogil:
        self.clear(CHANGE)
        memcpy(self.planes[LAST], self.planes[VALUE], self.n * sizeof(float))

    cdef void undo(self) noexcept nogil:
        memcpy(self.planes[VALUE], self.planes[LAST], self.n * sizeof(float))

    cdef void hold_settled(self, float least) noexcept nogil:
        """Leave free only the rows of knots near which the last step reached this size."""
        cdef int i, k
        for i in range(self.n_down):
            self.is_free[i] = False
            for k in range(max(i - SWAY, 0), min(i + SWAY + 1, self.n_down)):
                self.is_free[i] |= self.moves[k] >= least

    cdef void find_swing(self) noexcept nogil:
        """Fill SPARE with how far each knot is from zero and from its average."""
        cdef int i
        cdef float* value = self.planes[VALUE]
        for i in range(self.n):
            self.planes[SPARE][i] = HALF * fabsf(value[i]) + fabsf(value[i] - self.planes[RECENT][i])

    cdef void remember(self, float smoothing) noexcept nogil:
        cdef int i
        for i in range(self.n):
            self.planes[RECENT][i] += smoothing * (self.planes[VALUE][i] - self.planes[RECENT][i])

    cdef float relax(self, float reach) noexcept nogil:
        """Given WEIGHT and PULL, find the STEP, times `reach`, and take it. Return its largest size."""
        cdef float* weight = self.planes[WEIGHT]
        cdef float* step = self.planes[STEP]
        cdef float mass = row_sum(self.n, weight)
        cdef int i
        self.clear(STEP)
        if not mass > 0:
            return 0
        cdef float typical = row_dot(self.n, weight, weight) / mass
        self.tighten(typical)
        add_tension(self.n, self.stride, self.planes[PULL], self.planes[CHANGE], self.planes[RIGHT],
                    self.planes[DOWN], -1)
        self.conjugate_gradients()
        for i in range(self.n):
            step[i] *= reach
        add_row(self.n, self.planes[CHANGE], step, 1)
        add_row(self.n, self.planes[VALUE], step, 1)
        return self.measure_step(typical)

    cdef float measure_step(self, float typical) noexcept nogil:
        cdef float* patches = self.planes[IMAGE]
        cdef float largest = 0
        cdef int i
        self.overlap(self.planes[STEP], patches)
        for i in range(self.n):
            patches[i] = patches[i] * patches[i] * self.planes[WEIGHT][i]
        for i in range(self.n_down):
            self.moves[i] = sqrtf(highest(self.stride, self.row(IMAGE, i)) / typical)
            largest = larger(self.moves[i], largest)
        return largest

    cdef void tighten(self, float typical) noexcept nogil:
        """Set the tension between neighbours, from the slopes of the change that the data ask for."""
        cdef int i, n = self.n, s = self.stride
        cdef float* inside = self.planes[INSIDE]
        cdef float* weight = self.planes[WEIGHT]
        cdef float* right = self.planes[RIGHT]
        cdef float* down = self.planes[DOWN]
        cdef float* wanted = self.planes[DIRECTION]
        cdef float* local = self.planes[IMAGE]
        cdef float least = <float>1e-4 * typical, quarter = 0.25, chance = CHANCE_SLOPE, gives = YIELD
        cdef float taut = STIFFNESS * typical
        for i in range(n):
            wanted[i] = self.planes[CHANGE][i] + self.planes[PULL][i] / (weight[i] + least)
        for i in range(n):
            right[i] = smaller(weight[i], weight[i + 1]) * squared(wanted[i + 1] - wanted[i])
            down[i] = smaller(weight[i], weight[i + s]) * squared(wanted[i + s] - wanted[i])
        for i in range(n):
            wanted[i] = quarter * ((right[i] + right[i - 1]) + (down[i] + down[i - s]))
        self.overlap(wanted, local)
        for i in range(n):
            local[i] = inside[i] * taut / (ONE + gives * larger(local[i] - chance, 0))
        for i in range(n):
            right[i], down[i] = smaller(local[i], local[i + 1]), smaller(local[i], local[i + s])
        for i in range(n):
            self.planes[ROOT][i] = inside[i] * sqrtf(weight[i] + least)
        for i in range(n):  # as one loop with the last, it is not vectorised
            self.planes[SCALE][i] = inside[i] / (
                HALF * weight[i] + least + (right[i] + right[i - 1]) + (down[i] + down[i - s])
            )
        for i in range(self.n_down):
            if not self.is_free[i]:
                memset(self.row(SCALE, i), 0, s * sizeof(float))

    cdef void overlap(self, float* values, float* out) noexcept nogil:
        mix_neighbours(self.n, self.planes[SPARE], values, 1)
        mix_neighbours(self.n, out, self.planes[SPARE], self.stride)

    cdef void conjugate_gradients(self) noexcept nogil:
        """The data's curvature is taken as that of even weights, scaled knot by knot; PULL is exact."""
        cdef int i, _step, n = self.n
        cdef float* pull = self.planes[PULL]
        cdef float* scale = self.planes[SCALE]
        cdef float* root = self.planes[ROOT]
        cdef float* direction = self.planes[DIRECTION]
        cdef float* image = self.planes[IMAGE]
        cdef float size, before = 0, keep, length
        for _step in range(SOLVER_STEPS):
            for i in range(n):
                image[i] = scale[i] * pull[i]
            size = row_dot(n, image, pull)
            if not size > <float>1e-6:
                return
            keep, before = size / before if before else 0, size
            for i in range(n):
                direction[i] = image[i] + keep * direction[i]
                image[i] = root[i] * direction[i]
            self.overlap(image, image)
            multiply_by(n, image, root)
            add_tension(n, self.stride, image, direction, self.planes[RIGHT], self.planes[DOWN], 1)
            length = size / row_dot(n, direction, image)
            add_row(n, self.planes[STEP], direction, length)
            add_row(n, pull, image, -length)
