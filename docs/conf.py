"""The manual, for `make docs`."""

project = "recoverycycle"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
myst_enable_extensions, myst_heading_anchors, myst_dmath_double_inline = ["dollarmath"], 3, True
nb_execution_mode = "off"  # the notebooks are committed with their outputs, and tests run them
html_static_path = ["outputs.css"]
html_css_files = ["outputs.css"]
