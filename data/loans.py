class Loans:
    def __len__(self): return len(self.y)
