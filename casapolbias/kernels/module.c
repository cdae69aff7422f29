/* An empty module, so that Python can find the library by importing it. setup.py gives it its name. */
#include <Python.h>

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, NULL};
PyMODINIT_FUNC MODULE_INIT(void) { return PyModule_Create(&module); }
