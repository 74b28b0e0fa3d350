PYTHON ?= python3
DEV := .venv/bin

.PHONY: demo test lint docs check-wheel test-core test-lowest benchmarks suite rival scores ablations third-party tables

demo: .venv-demo/ready
	.venv-demo/bin/gym-resetting sweep GridWorld-v0 --seeds 256 --out runs/demo

test: .venv/ready
	$(DEV)/pytest -q -n 2 --dist loadfile

lint: .venv/ready
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports --no-cache

docs: .venv/ready
	$(DEV)/mkdocs build --strict

# Builds the sdist, and from it the wheel, and runs a sweep with that outside the checkout.
check-wheel: .venv/ready
	rm -rf dist
	$(DEV)/python -m build --outdir dist . > /dev/null
	PYTHON=$(PYTHON) bash .ci/check-install "$$(ls $(CURDIR)/dist/*.whl)"

# The plain install alone, as in `make test-core PYTHON=python3.13`.
test-core:
	$(PYTHON) -m venv --clear .venv-core
	.venv-core/bin/pip install -q -e ".[render]" pytest pytest-xdist
	.venv-core/bin/pytest -q -n 2 --dist loadfile tests

# Gymnasium-Robotics and Meta-World do not run on our lowest Gymnasium, so their tests are skipped.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -v gymnasium-robotics requirements/dev.txt > .venv-lowest/dev.txt
	.venv-lowest/bin/pip install -q -r .venv-lowest/dev.txt -r requirements/lowest.txt -e .
	.venv-lowest/bin/pytest -q -n 2 --dist loadfile

benchmarks: .venv-peers/ready
	for name in calls wrapper snapshots tabular quick scaling dqn advice routes; do .venv-peers/bin/python -m benchmarks.$$name || exit; done

tables: .venv/ready
	$(DEV)/python -m benchmarks.update_manual

# Run it again to go on after a kill. It takes options, as in `make suite ARGS="--only Freeway"`.
suite: .venv-suite/ready
	.venv-suite/bin/python -m benchmarks.suite $(ARGS)

rival: .venv-suite/ready
	.venv-suite/bin/python -m benchmarks.rival $(ARGS)

scores: .venv-suite/ready
	.venv-suite/bin/pip install -q --no-deps -r requirements/no-deps.txt
	.venv-suite/bin/python -m benchmarks.scores $(ARGS)

ablations: .venv/ready
	$(DEV)/python -m benchmarks.ablations $(ARGS)

third-party:
	$(PYTHON) -m venv .venv-third-party
	.venv-third-party/bin/pip install -q -r requirements/dev.txt -e ".[render]" "pymunk<7" shapely scikit-image immutabledict termcolor plotnine
	.venv-third-party/bin/pip install -q --no-deps -r requirements/third-party.txt
	.venv-third-party/bin/python -m benchmarks.third_party

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e .
	touch $@

# bettermdptools asks for older NumPy and Gymnasium, but runs on these.
.venv-peers/ready: pyproject.toml requirements/dev.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r requirements/dev.txt -e ".[sb3,render]" sbx-rl==0.28.0
	.venv-peers/bin/pip install -q --no-deps bettermdptools==0.9.0
	touch $@

.venv-suite/ready: pyproject.toml requirements/dev.txt requirements/suite.txt
	$(PYTHON) -m venv .venv-suite
	.venv-suite/bin/pip install -q -r requirements/dev.txt -e ".[sb3,render]"
	.venv-suite/bin/pip install -q --no-deps -r requirements/suite.txt
	touch $@

.venv/ready: pyproject.toml requirements/dev.txt requirements/no-deps.txt
	$(PYTHON) -m venv .venv
	$(DEV)/pip install -q -r requirements/dev.txt -e ".[sb3,dask,render,minari]"
	$(DEV)/pip install -q --no-deps -r requirements/no-deps.txt
	touch $@
