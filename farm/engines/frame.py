"""The name under which the manual has given the class of a frame."""

from farm.order.frame import Frame as Frame
