# Each target makes the virtual environment that it needs under .venvs/.
PYTHON ?= python3
MATRIX = 3.8-6.5.6.22 3.8-6.6.4.34 3.10-6.6.5.31 3.11-6.7.0.31 3.12-6.7.5.18 3.13-6.7.5.18
PYTEST = -m pytest -q -n auto --maxprocesses 4
TEST_EXTRAS = test,plot,dask,data
ALL_EXTRAS = $(TEST_EXTRAS),lint
BENCH_FLAGS = $(if $(LARGE),--large) $(if $(KERNELS),--kernels $(KERNELS))
EXTRAS ?= plot
# These are read from the environment, so that no shell splits or runs a name.
export IMAGE CASA EXTRAS

.PHONY: demo install test test-slow lint paper bench matrix
.SECONDARY:

demo: .venvs/plot/ready
	@.venvs/plot/bin/python -m tools.demo

install:
	@$(PYTHON) tools/install.py "$$CASA" "$$EXTRAS"

test: .venvs/test/ready
	.venvs/test/bin/python $(PYTEST) -m "not slow"

test-slow: .venvs/test/ready
	.venvs/test/bin/python $(PYTEST) -m slow

lint: .venvs/test/ready
	.venvs/test/bin/ruff check .
	.venvs/test/bin/ruff format --check .
	.venvs/test/bin/mypy
	.venvs/test/bin/lint-imports

paper: .venvs/plot/ready
	.venvs/plot/bin/python -m tools.paper

bench: .venvs/plot/ready .venvs/rm-tools/ready
	.venvs/plot/bin/python -m benchmarks.run $(BENCH_FLAGS)
	.venvs/plot/bin/python -m benchmarks.rm_tools .venvs/rm-tools/bin $(BENCH_FLAGS)
	.venvs/plot/bin/python -m benchmarks.rm_catalog .venvs/rm-tools/bin
	.venvs/plot/bin/python -m benchmarks.kernels

matrix: $(addprefix test-,$(MATRIX))

test-%: .venvs/casa-%/ready
	.venvs/casa-$*/bin/python $(PYTEST)

SOURCES = setup.cfg setup.py $(wildcard casapolbias/kernels/*.[ch])

# -qq leaves pip only its errors. Its warnings are about its own settings, and about any editable install.
define install
	$(1) -m venv $(@D)
	$(@D)/bin/python -m pip install -qq --upgrade pip
	$(@D)/bin/python -m pip install -qq $(2)
	@touch $@
endef

.venvs/plot/ready: $(SOURCES) tools/casa-versions.txt
	$(call install,$(PYTHON),-c tools/casa-versions.txt -e '.[plot]')

.venvs/test/ready: $(SOURCES) tools/casa-versions.txt
	$(call install,$(PYTHON),-c tools/casa-versions.txt -e '.[$(ALL_EXTRAS)]')

# RM-Tools has an environment of its own, and fails with finufft 2.6.
.venvs/rm-tools/ready:
	$(call install,$(PYTHON),RM-Tools==1.5.0 finufft==2.3.1)

.venvs/casa-%/ready: PAIR = $(subst -, ,$*)
.venvs/casa-%/ready: $(SOURCES)
	$(call install,"$$(sh tools/find-python.sh $(firstword $(PAIR)))",\
	  $(addsuffix ==$(lastword $(PAIR)),casatools casatasks casashell) -e '.[$(TEST_EXTRAS)]')
