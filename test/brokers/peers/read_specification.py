"""Prints the types of the specification's XML, as Debian's amqp-specs has it."""
import glob
import xml.etree.ElementTree as ElementTree

from common import say

for path in glob.glob('/usr/share/amqp/specs/1-0/*.xml'):
    for element in ElementTree.parse(path).findall('.//{*}type'):
        say({**element.attrib, **{tag: [child.attrib for child in element.findall('{*}' + tag)] for tag in ('descriptor', 'field', 'choice', 'encoding')}})
