from lecao.wfs import Constraints, null_space

rules = Constraints({(0, time, channel): 50 for time in range(20) for channel in range(2)})
rules.equal("channel", mode=range(2, 50)).constant_difference("channel", mode=(0, 1))
particular, basis = rules.solve()  # every solution is particular + basis @ beta
matrix, values = rules.matrix()
assert null_space(matrix).shape == basis.shape == (2000, 1002)
