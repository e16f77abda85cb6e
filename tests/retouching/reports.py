class Reports(list):
    """A `progress` that keeps the shares that it is told of."""

    def __call__(self, done, total):
        self.append(done / total)

    def rise_to_one(self):
        return self == sorted(self) and self[0] < self[-1] == 1
