# One thing that is demixed: a cell, or a candidate.

cdef class Source:
    cdef readonly int slot
    cdef readonly Profile profile
    cdef readonly Shape shape
    cdef Profile light  # in the profile's window: the weighted sum of the images in which it was lit
    cdef readonly double quality
    cdef public bint is_disproved
    cdef public object cell
    cdef public Profile drawn

    def __init__(self, int slot, Profile profile not None, Shape shape not None, Profile light not None):
        self.slot, self.profile, self.shape, self.light = slot, profile, shape, light

    cdef inline bint is_cell(self) noexcept:
        return self.cell is not None

    cpdef install(self, footprints):
        footprints.put(self.slot, self.profile.values, self.light.values, self.profile.box.top,
                       self.profile.box.left, (self.shape.row, self.shape.column))
